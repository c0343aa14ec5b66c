"""Writes a run's outcome as text."""

from collections import Counter

from harness.chaos.coverage import large_records
from harness.chaos.run import Outcome

TARGET_SECONDS = 15
_MAX_BREACHES_SHOWN = 5


def verdicts(outcome: Outcome) -> dict[str, list[str]]:
    """Return the breaches of each invariant and of the target for recovery. What held has an empty list."""
    late = [
        f"{max(times):.1f} s after: {name}" for name, times in outcome.recoveries.items() if max(times) > TARGET_SECONDS
    ]
    return outcome.breaches | {f"ingest went on within {TARGET_SECONDS} s of each fault's end": late}


def report(outcome: Outcome) -> str:
    """Return the table of recovery times, the run's totals, and a line for each verdict."""
    evidence = outcome.evidence
    width = max(map(len, ["Fault", *outcome.recoveries]))
    outbox_states = Counter(send.state for send in evidence.sends)
    sends = ", ".join(f"{count:,} {state}" for state, count in outbox_states.most_common())
    large = large_records(evidence)
    lost = sum(not deliveries[0].paid for deliveries in evidence.deliveries.values())
    lines = [
        f"{'Fault':<{width}}  Times  Longest until ingest went on",
        *(f"{name:<{width}}  {len(times):5}  {max(times):.1f} s" for name, times in sorted(outcome.recoveries.items())),
        "",
        f"{sum(map(len, outcome.recoveries.values()))} faults, {len(evidence.produced):,} sagas, "
        f"{len(evidence.in_kafka):,} records, {len(evidence.stuck_flags):,} stuck flags.",
        f"{len(evidence.audited):,} retries and re-sends: {sends or 'none'}.",
        f"{len(large):,} large records, of {sum(len(record.value or b'') for record in large) / 1e6:,.0f} MB. "
        f"The largest process took {max(evidence.peak_megabytes.values()):.0f} MB.",
        f"{evidence.version - 1} changes of definition, and {evidence.killed_rebuilds} rebuilds killed midway.",
        f"{len(evidence.consumer_stops)} stops of the consumer. Previews skipped an unread command "
        f"{evidence.skipped_as_unread:,} times.",
        f"{len(evidence.deliveries):,} payouts, of which {lost:,} were lost. {len(evidence.bulk_resends):,} bulk "
        f"re-sends recovered {sum(bulk['recovered'] for bulk in evidence.bulk_resends):,}.",
        f"Sockets and pages caught up at most {outcome.longest_catching_up:.1f} s after ingest.",
        f"{outcome.refused_starts} starts met an absent store, and were repeated by the supervisor.",
        "",
    ]
    for name, breaches in verdicts(outcome).items():
        lines.append(f"FAILED  {name}: {len(breaches):,} breaches" if breaches else f"ok      {name}")
        lines += [f"          {breach}" for breach in breaches[:_MAX_BREACHES_SHOWN]]
    return "\n".join(lines)

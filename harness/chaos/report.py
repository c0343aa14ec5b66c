"""The outcome, as text."""

from collections import Counter

from harness.chaos.run import Outcome

TARGET_SECONDS = 15
_MOST_SHOWN = 5


def verdicts(outcome: Outcome) -> dict[str, list[str]]:
    late = [
        f"{max(times):.1f} s after: {name}" for name, times in outcome.recoveries.items() if max(times) > TARGET_SECONDS
    ]
    return outcome.breaches | {f"ingest went on within {TARGET_SECONDS} s of each fault's end": late}


def report(outcome: Outcome) -> str:
    seen = outcome.evidence
    width = max(map(len, ["Fault", *outcome.recoveries]))
    sends = ", ".join(f"{count:,} {state}" for state, count in Counter(s.state for s in seen.sends).most_common())
    lines = [
        f"{'Fault':<{width}}  Times  Longest until ingest went on",
        *(f"{name:<{width}}  {len(it):5}  {max(it):.1f} s" for name, it in sorted(outcome.recoveries.items())),
        "",
        f"{sum(map(len, outcome.recoveries.values()))} faults, {len(seen.books):,} sagas, "
        f"{len(seen.in_kafka):,} records, {len(seen.flags):,} stuck flags.",
        f"{len(seen.audited):,} retries: {sends or 'none'}.",
        f"Sockets and pages caught up at most {outcome.longest_catching_up:.1f} s after ingest.",
        f"{outcome.refused_starts} starts met an absent store, and were repeated by the supervisor.",
        "",
    ]
    for name, breaches in verdicts(outcome).items():
        lines.append(f"FAILED  {name}: {len(breaches):,} breaches" if breaches else f"ok      {name}")
        lines += [f"          {breach}" for breach in breaches[:_MOST_SHOWN]]
    return "\n".join(lines)

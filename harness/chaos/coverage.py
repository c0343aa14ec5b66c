"""Checks that a run put the monitor to each of its tests, since an invariant also holds where nothing happened."""

from collections import Counter
from collections.abc import Iterator

from harness.chaos.evidence import Evidence
from harness.chaos.scenarios import LARGE_BYTES, LARGE_NOTES
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.record import Record

COVERAGE = "the run had large records, a change of definition, a stopped consumer and a bulk re-send"


def large_records(evidence: Evidence) -> list[Record]:
    return [record for record in evidence.in_kafka if len(record.value or b"") >= LARGE_BYTES[0]]


def omissions(evidence: Evidence) -> Iterator[str]:
    """Yield a sentence for each thing that should have happened, and did not."""
    large = large_records(evidence)
    if max(Counter(record.key for record in large).values(), default=0) < LARGE_NOTES:
        yield "no saga had many large records"
    if not any(record.header(ACTION_HEADER) for record in large):
        yield "no large dead letter was retried"
    if evidence.version == 1:
        yield "no definition was changed"
    if not evidence.killed_rebuilds:
        yield "no rebuild was killed midway"
    if not evidence.consumer_stops:
        yield "no consumer was stopped"
    if not evidence.skipped_as_unread:
        yield "no bulk re-send met a command that was still unread"
    if not any(bulk["recovered"] > bulk["canary"] for bulk in evidence.bulk_resends):
        yield "no bulk re-send recovered a lost command after its canary"

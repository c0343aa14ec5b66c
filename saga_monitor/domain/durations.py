"""How long a saga's steps took, and the buckets in which durations are counted."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.summary import Signals
from saga_monitor.domain.times import MILLISECOND, SECOND, Micros

HISTOGRAM_SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 21600, 86400)
_HISTOGRAM_BOUNDS = [round(bound * SECOND) for bound in HISTOGRAM_SECONDS]
# Four to each doubling keeps a percentile within a tenth of the truth.
_FINE_PER_DOUBLING = 4


def step_spans(definition: Definition, signals: Signals) -> Iterator[tuple[str, Micros, Micros | None]]:
    """Each step that has begun, with the Kafka times of its beginning and of its first answer.

    A step that declares no `started` begins when the one before it has completed.
    """
    stage_began: Micros | None = None
    for stage in definition.stages:
        ends = []
        for branch in stage.branches:
            previous = stage_began
            for step in branch:
                slots = step.slots
                started, completed = signals.get(slots["started"]), signals.get(slots["completed"])
                answer = completed or signals.get(slots["failed"])
                began = started.first_kafka if started else None if "started" in step.signals else previous
                if began is not None and (started or answer or not (step.optional or stage.kind == "one_of")):
                    yield step.name, began, max(answer.first_kafka, began) if answer else None
                if completed or not step.optional:
                    previous = completed.first_kafka if completed else None
            ends.append(previous)
        known = [end for end in ends if end is not None]
        stage_began = max(known) if known and (len(known) == len(ends) or stage.kind == "one_of") else None


def histogram_bucket(span: Micros) -> int:
    """An index into `HISTOGRAM_SECONDS`, or its length for what is longer than all."""
    return bisect_left(_HISTOGRAM_BOUNDS, span)


def fine_bucket(span: Micros) -> int:
    return round(_FINE_PER_DOUBLING * math.log2(max(span / MILLISECOND, 1)))


def percentile(counts: Mapping[int, int], fraction: float) -> Micros | None:
    """From the counts of fine buckets."""
    remaining = fraction * sum(counts.values())
    for bucket in sorted(counts):
        remaining -= counts[bucket]
        if remaining <= 0 < counts[bucket]:
            return round(math.pow(2, bucket / _FINE_PER_DOUBLING) * MILLISECOND)
    return None

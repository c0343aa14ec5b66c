"""Notices that a step has begun to fail far more often than it did, from the rollups alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from saga_monitor.domain.times import DAY, HOUR, Micros
from saga_monitor.services.sagas.failures import StepFailures, failures_by_type
from saga_monitor.services.sagas.statistics import Trend, Window, rollups_in, sum_by
from saga_monitor.store.metrics import COHORT

# Fewer failures than this are single cases, however unusual.
_MIN_FAILURES = 5
# Fewer earlier sagas than this do not show what is usual.
_MIN_EARLIER_SAGAS = 20
# With heavy traffic even a slight rise is no chance, but nobody should be called for it.
_MIN_RISE = 2
# Chance reaches this G statistic about once in 200,000 tries, and every slot of every step is a try.
_MIN_EVIDENCE = 20

# With fewer earlier sagas than this, even a real rise may not be provable. A high rate is then reported as just that.
_ENOUGH_HISTORY = 200
_HIGH_RATE = 0.2
_MIN_FAILURES_AT_A_HIGH_RATE = 10


class Share(NamedTuple):
    """Some sagas, and how many of them failed at one step."""

    failed: int
    started: int

    @property
    def rate(self) -> float:
        return self.failed / self.started


class Onset(NamedTuple):
    """The slot from which a step has failed more often."""

    slot: int
    during: Share
    before: Share


@dataclass(frozen=True)
class Wave:
    """A rise in the failures of one step, among the sagas that started from `since` on."""

    type: str
    step: str
    since: Micros
    during: Share
    usual: Share | None
    """None where too few sagas came before to prove a rise, and the rate is merely high."""


def waves(span: Window, trends: Mapping[str, Trend], failures: Mapping[str, list[StepFailures]]) -> list[Wave]:
    """Find the waves that reach to the window's end: the proven ones first, and then the largest.

    The day before the window counts towards what is usual, so a wave that fills the whole window is found too.
    """
    candidates = [(name, step) for name, steps in failures.items() for step in steps if step.count >= _MIN_FAILURES]
    if not candidates:
        return []
    day_before = Window("", span.start - span.start % HOUR - DAY, DAY, 1)
    started_before = dict(sum_by(rollups_in(day_before, COHORT), "saga_type"))
    failed_before = {
        (name, step.step): step.count for name, steps in failures_by_type(day_before).items() for step in steps
    }
    found = []
    for name, step in candidates:
        earlier = Share(failed_before.get((name, step.step), 0), started_before.get(name, 0))
        slots = [Share(failed, cohort.total()) for failed, cohort in zip(step.slots, trends[name].cohorts, strict=True)]
        if onset := find_onset(slots, earlier):
            found.append(Wave(name, step.step, span.start_of(onset.slot), onset.during, onset.before))
        elif onset := find_high_rate(slots, earlier):
            found.append(Wave(name, step.step, span.start_of(onset.slot), onset.during, None))
    return sorted(found, key=lambda wave: (wave.usual is None, -wave.during.failed))


def find_onset(slots: Sequence[Share], earlier: Share) -> Onset | None:
    """Return the slot that best parts a usual rate of failures from a much higher one, unless chance explains it."""
    best = max(filter(_is_steep, _onsets(slots, earlier)), key=_evidence, default=None)
    return best if best and _evidence(best) >= _MIN_EVIDENCE else None


def find_high_rate(slots: Sequence[Share], earlier: Share) -> Onset | None:
    """Return the earliest slot from which the rate is high, unless what came before shows that to be usual."""
    return next(filter(_is_high, _onsets(slots, earlier)), None)


def _onsets(slots: Sequence[Share], earlier: Share) -> list[Onset]:
    return [
        Onset(index, _sum(slots[index:]), _sum([earlier, *slots[:index]]))
        for index, slot in enumerate(slots)
        if slot.failed
    ]


def _is_high(onset: Onset) -> bool:
    during, before = onset.during, onset.before
    is_usual = before.started >= _MIN_EARLIER_SAGAS and during.rate < _MIN_RISE * before.rate
    if is_usual or before.started >= _ENOUGH_HISTORY:
        return False
    return during.failed >= _MIN_FAILURES_AT_A_HIGH_RATE and during.rate >= _HIGH_RATE


def _sum(shares: Sequence[Share]) -> Share:
    failed = sum(share.failed for share in shares)
    # The two are read by separate queries, between which sagas may have come.
    return Share(failed, max(sum(share.started for share in shares), failed))


def _is_steep(onset: Onset) -> bool:
    has_enough = onset.during.failed >= _MIN_FAILURES and onset.before.started >= _MIN_EARLIER_SAGAS
    return has_enough and onset.during.rate >= _MIN_RISE * onset.before.rate


def _evidence(onset: Onset) -> float:
    """Return the G statistic: how much better two rates explain the failures than one does."""
    together = _sum([onset.before, onset.during])
    return 2 * (_log_likelihood(onset.before) + _log_likelihood(onset.during) - _log_likelihood(together))


def _log_likelihood(share: Share) -> float:
    counts = (share.failed, share.started - share.failed)
    return sum(count * math.log(count / share.started) for count in counts if count)

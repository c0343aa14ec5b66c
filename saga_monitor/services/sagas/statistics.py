"""Computes throughput, success and durations over a range of time, from the rollups alone."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from django.db.models import BigIntegerField, ExpressionWrapper, F, QuerySet, Sum

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.durations import fine_bucket, percentile
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import DAY, HOUR, MINUTE, Micros, iso
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import InvalidError, NotFoundError
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.store import clock
from saga_monitor.store.metrics import COHORT, SAGA_DURATION, STEP_DURATION, outcome_in
from saga_monitor.store.models import Rollup

# For each range: the width of a chart's slot, and the number of slots.
_FIXED_RANGES = {
    "15m": (MINUTE, 15),
    "1h": (2 * MINUTE, 30),
    "24h": (HOUR, 24),
    "7d": (6 * HOUR, 28),
    "30d": (DAY, 30),
}
ALL = "all"
"""The range from the first stored saga to the last."""
RANGES = (*_FIXED_RANGES, ALL)
_SLOTS_OF_ALL = 30

# The default range is the narrowest that has something to show. These are the ages at which it widens.
_IDLE_FOR_ALL = 2 * HOUR
"""With no saga for this long, the store probably holds an imported dump, which may be of any age."""
_IDLE_FOR_A_DAY = 55 * MINUTE
"""With no saga for this long, the chart of the last hour would be empty or about to be."""
_HISTORY_FOR_AN_HOUR = 14 * MINUTE
"""With more history than this, the chart of the last 15 minutes would leave some of it out."""

# Percentiles of thousands of sagas move slowly, so they are cached for long.
_CACHE_LIFETIME_FACTOR = 200


@dataclass(frozen=True)
class Window:
    """A range of time, divided into the slots of a chart."""

    name: str
    start: Micros
    slot: Micros
    """The width of one slot."""
    slots: int

    @property
    def end(self) -> Micros:
        return self.start_of(self.slots)

    @property
    def grain(self) -> Micros:
        """The period of the rollups that fill its slots."""
        return HOUR if self.slot >= HOUR else MINUTE

    def start_of(self, slot: int) -> Micros:
        return self.start + self.slot * slot


class ObjectiveStatus(StrEnum):
    """How a step's p95 compares with its `objective`."""

    MET = "met"
    MISSED = "missed"
    TOO_CLOSE = "too_close"
    """The two differ by less than the estimate of a percentile may be off."""
    NOT_MEASURED = "not_measured"


@dataclass(frozen=True)
class Durations:
    """How many sagas or steps ended, and percentiles of how long they took."""

    count: int = 0
    p50: Micros | None = None
    p95: Micros | None = None

    def against(self, objective: Micros) -> ObjectiveStatus:
        """Say whether the p95 stays under an objective."""
        if self.p95 is None:
            return ObjectiveStatus.NOT_MEASURED
        if fine_bucket(self.p95) == fine_bucket(objective):
            return ObjectiveStatus.TOO_CLOSE
        return ObjectiveStatus.MET if self.p95 < objective else ObjectiveStatus.MISSED


@dataclass(frozen=True)
class DurationTrend:
    """How long the sagas of one type, or one of their steps, took within a window. Each counts where it ended."""

    slots: list[Durations]
    overall: Durations = Durations()

    @classmethod
    def empty(cls, span: Window) -> "DurationTrend":
        return cls([Durations()] * span.slots)


@dataclass
class Trend:
    """What the sagas of one type did within a window."""

    cohorts: list[Counter[str]]
    """For each slot, the sagas that started in it, by their outcome or else their present state."""
    durations: DurationTrend
    states: Counter[str] = field(default_factory=Counter)
    """The sum of the cohorts."""


def definition_named(definitions: ActiveDefinitions, name: str) -> Definition:
    """Return the definition of the type that has this name or was renamed from it, or raise `NotFoundError`."""
    definition = definitions.known.get(name) or definitions.known.get(definitions.present_name(name))
    if definition is None:
        raise NotFoundError(f"No saga type is named {name!r}.")
    return definition


def time_text(time: Micros) -> str:
    """Write a time within a window for a filter, which takes none before 1970. The range `all` may begin earlier."""
    return iso(max(time, 0))


def success_rate(states: Counter[str]) -> float | None:
    """Return the share that completed, of the sagas that completed or were rolled back.

    A resolved saga counts by its outcome. Where that is unknown it counts for neither side, like an open one.
    """
    completed = states[SagaState.COMPLETED]
    ended = completed + states[SagaState.FAILED]
    return completed / ended if ended else None


def window(name: str) -> Window:
    """Return the window for one of `RANGES`. With no name, choose a range that has something to show."""
    now = clock.now()
    name = name or _default_range(now)
    if name == ALL:
        return _window_of_all(now)
    if name not in _FIXED_RANGES:
        raise InvalidError(f"The range must be one of {', '.join(RANGES)}.")
    slot, slots = _FIXED_RANGES[name]
    end = (now // slot + 1) * slot
    return Window(name, end - slot * slots, slot, slots)


def _window_of_all(now: Micros) -> Window:
    """Return a window that covers every stored saga, in slots of whole hours."""
    this_hour = now - now % HOUR
    first_hour = _oldest_cohort(HOUR) or this_hour
    last_hour = _newest_cohort(HOUR) or this_hour
    hours = (last_hour - first_hour) // HOUR
    slot = (hours // _SLOTS_OF_ALL + 1) * HOUR
    end = last_hour + HOUR
    return Window(ALL, end - slot * _SLOTS_OF_ALL, slot, _SLOTS_OF_ALL)


def _default_range(now: Micros) -> str:
    newest_hour = _newest_cohort(HOUR)
    if newest_hour is not None:
        if newest_hour < now - _IDLE_FOR_ALL:
            return ALL
        newest_minute = _newest_cohort(MINUTE) or 0
        if newest_minute < now - _IDLE_FOR_A_DAY:
            return "24h"
    oldest_minute = _oldest_cohort(MINUTE) or now
    return "15m" if oldest_minute > now - _HISTORY_FOR_AN_HOUR else "1h"


def _oldest_cohort(grain: Micros) -> Micros | None:
    return _cohort_starts(grain).order_by("start").first()


def _newest_cohort(grain: Micros) -> Micros | None:
    return _cohort_starts(grain).order_by("-start").first()


def _cohort_starts(grain: Micros) -> "QuerySet[Rollup, Micros]":
    """Return the beginning of each minute, or each hour, in which a stored saga started."""
    return Rollup.objects.filter(grain=grain, series=COHORT, value__gt=0).values_list("start", flat=True)


def trends(span: Window) -> defaultdict[str, Trend]:
    """Return the trend of each saga type. A type with no sagas in the window has an empty trend."""

    def empty_trend() -> Trend:
        return Trend(cohorts=[Counter() for _ in range(span.slots)], durations=DurationTrend.empty(span))

    by_type: defaultdict[str, Trend] = defaultdict(empty_trend)
    for saga_type, slot, label, count in sum_by(rollups_in(span, COHORT), "saga_type", "slot", "label"):
        state = outcome_in(label)
        by_type[saga_type].cohorts[slot][state] += count
        by_type[saga_type].states[state] += count
    for saga_type, durations in _saga_durations(span).items():
        by_type[saga_type].durations = durations
    return by_type


def _times_measured(by_name: dict[str, DurationTrend]) -> int:
    return sum(durations.overall.count for durations in by_name.values())


@cache_large_results(_CACHE_LIFETIME_FACTOR, size=_times_measured)
def step_durations(span: Window, saga_type: str) -> dict[str, DurationTrend]:
    """Return how long each step of a saga type took within the window. A step that was never timed is left out."""
    return _duration_trends(span, rollups_in(span, STEP_DURATION).filter(saga_type=saga_type), "label")


@cache_large_results(_CACHE_LIFETIME_FACTOR, size=_times_measured)
def _saga_durations(span: Window) -> dict[str, DurationTrend]:
    return _duration_trends(span, rollups_in(span, SAGA_DURATION), "saga_type")


def _duration_trends(span: Window, rollups: QuerySet[Rollup], column: str) -> dict[str, DurationTrend]:
    """Return a trend for each value that these rollups of durations have in a column."""
    histograms: dict[str, list[Counter[int]]] = defaultdict(lambda: [Counter() for _ in range(span.slots)])
    for name, slot, bucket, count in sum_by(rollups, column, "slot", "bucket"):
        histograms[name][slot][bucket] = count
    return {
        name: DurationTrend([_summarize(histogram) for histogram in per_slot], _summarize(sum(per_slot, Counter())))
        for name, per_slot in histograms.items()
    }


def _summarize(histogram: Counter[int]) -> Durations:
    return Durations(histogram.total(), p50=percentile(histogram, 0.5), p95=percentile(histogram, 0.95))


def rollups_in(span: Window, series: str) -> QuerySet[Rollup]:
    """Return a series' rollups within the window, each annotated with the index of its `slot`."""
    rollups = Rollup.objects.filter(grain=span.grain, series=series, start__gte=span.start, start__lt=span.end)
    return rollups.annotate(slot=ExpressionWrapper((F("start") - span.start) / span.slot, BigIntegerField()))


def sum_by(rollups: QuerySet[Rollup], *columns: str) -> list[tuple[Any, ...]]:
    """Group the rollups by these columns, and return each group's columns followed by its sum."""
    return [(*row[:-1], int(row[-1])) for row in rollups.values_list(*columns).annotate(total=Sum("value"))]

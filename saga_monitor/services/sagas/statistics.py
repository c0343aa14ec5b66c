"""Throughput, success and durations over a range of time, from the rollups alone."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from django.db.models import BigIntegerField, ExpressionWrapper, F, QuerySet, Sum

from saga_monitor.domain.durations import percentile
from saga_monitor.domain.times import DAY, HOUR, MINUTE, Micros
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.store import clock
from saga_monitor.store.metrics import COHORT, SAGA_DURATION, STEP_DURATION
from saga_monitor.store.models import Rollup

# The width of a chart's slot, and the number of slots.
_RANGES = {"15m": (MINUTE, 15), "1h": (2 * MINUTE, 30), "24h": (HOUR, 24), "7d": (6 * HOUR, 28), "30d": (DAY, 30)}
ALL = "all"
RANGES = (*_RANGES, ALL)
_SLOTS_OF_ALL = 30


@dataclass(frozen=True)
class Window:
    name: str
    start: Micros
    slot: Micros
    slots: int

    @property
    def end(self) -> Micros:
        return self.start + self.slot * self.slots


@dataclass(frozen=True)
class Durations:
    count: int = 0
    p50: Micros | None = None
    p95: Micros | None = None


@dataclass
class Trend:
    """The sagas that started in each slot, by their present state; and durations by the time of the end."""

    cohorts: list[Counter[str]]
    slots: list[Durations]
    durations: Durations = field(default_factory=Durations)
    states: Counter[str] = field(default_factory=Counter)


def window(name: str) -> Window:
    """With no name, a range that has something to show."""
    now = clock.now()
    name = name or _fitting_range(now)
    if name in _RANGES:
        slot, slots = _RANGES[name]
        return Window(name, (now // slot + 1 - slots) * slot, slot, slots)
    if name != ALL:
        raise InvalidError(f"The range must be one of {', '.join(RANGES)}.")
    first, last = _edge(HOUR, "start") or now - now % HOUR, _edge(HOUR, "-start") or now - now % HOUR
    slot = ((last - first) // HOUR // _SLOTS_OF_ALL + 1) * HOUR
    return Window(ALL, last + HOUR - slot * _SLOTS_OF_ALL, slot, _SLOTS_OF_ALL)


def trends(span: Window) -> defaultdict[str, Trend]:
    """By saga type."""
    found: defaultdict[str, Trend] = defaultdict(
        lambda: Trend([Counter() for _ in range(span.slots)], [Durations()] * span.slots)
    )
    for saga_type, slot, state, count in _sums(_rollups(span, COHORT), "saga_type", "slot", "label"):
        found[saga_type].cohorts[slot][state] += count
        found[saga_type].states[state] += count
    for saga_type, (slots, whole) in _saga_durations(span).items():
        found[saga_type].slots, found[saga_type].durations = slots, whole
    return found


@cache_large_results(times=200, size=lambda steps: sum(took.count for took in steps.values()))
def step_durations(span: Window, saga_type: str) -> dict[str, Durations]:
    buckets: dict[str, Counter[int]] = defaultdict(Counter)
    for step, bucket, count in _sums(_rollups(span, STEP_DURATION).filter(saga_type=saga_type), "label", "bucket"):
        buckets[step][bucket] = count
    return {step: _durations(counts) for step, counts in buckets.items()}


@cache_large_results(times=200, size=lambda types: sum(whole.count for _, whole in types.values()))
def _saga_durations(span: Window) -> dict[str, tuple[list[Durations], Durations]]:
    buckets: dict[str, list[Counter[int]]] = defaultdict(lambda: [Counter() for _ in range(span.slots)])
    for saga_type, slot, bucket, count in _sums(_rollups(span, SAGA_DURATION), "saga_type", "slot", "bucket"):
        buckets[saga_type][slot][bucket] = count
    return {
        saga_type: ([_durations(counts) for counts in slots], _durations(sum(slots, Counter())))
        for saga_type, slots in buckets.items()
    }


def _durations(counts: Counter[int]) -> Durations:
    return Durations(counts.total(), percentile(counts, 0.5), percentile(counts, 0.95))


def _rollups(span: Window, series: str) -> QuerySet[Rollup]:
    grain = HOUR if span.slot >= HOUR else MINUTE
    rows = Rollup.objects.filter(grain=grain, series=series, start__gte=span.start, start__lt=span.end)
    return rows.annotate(slot=ExpressionWrapper((F("start") - span.start) / span.slot, BigIntegerField()))


def _sums(rows: QuerySet[Rollup], *by: str) -> list[tuple]:  # type: ignore[type-arg]
    return [(*row[:-1], int(row[-1])) for row in rows.values_list(*by).annotate(total=Sum("value"))]


def _edge(grain: Micros, order: str) -> Micros | None:
    cohorts = Rollup.objects.filter(grain=grain, series=COHORT, value__gt=0)
    return cohorts.order_by(order).values_list("start", flat=True).first()


def _fitting_range(now: Micros) -> str:
    newest = _edge(HOUR, "-start")
    if newest is not None and newest < now - 2 * HOUR:
        return ALL
    if newest is not None and (_edge(MINUTE, "-start") or 0) < now - 55 * MINUTE:
        return "24h"
    return "15m" if (_edge(MINUTE, "start") or now) > now - 14 * MINUTE else "1h"

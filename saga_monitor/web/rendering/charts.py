"""Renders small charts, as SVG that stretches to fill its box.

Each slot of time is one unit wide. The numbers beside a chart say the same in words.
"""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from django.utils.safestring import SafeString

from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import Micros, describe_span
from saga_monitor.services.sagas.statistics import DurationTrend, Trend, success_rate

_HEIGHT = 100
_ARRIVALS_HEIGHT = 20

_MIN_BAR_HEIGHT = 2
"""Keeps a count of one visible beside a tall peak."""
_TICK_HEIGHT = 5
_MIN_FAILURE_HEIGHT = 3 * _TICK_HEIGHT
"""In a sparkline, one failure must stand out from the ticks by more than its colour."""

_MAX_IMPERFECT_PERCENT = 99.9
"""One failure in ten thousand must not be rounded to 100%."""
_MIN_PERCENT = 0.1
"""Nor must its share be rounded to nothing."""


class Mark(NamedTuple):
    """A moment that a chart marks with a vertical line."""

    position: float
    """In slots from the left."""
    title: str


def percent(rate: float | None) -> str:
    if rate is None:
        return "–"
    if rate == 1:
        return "100%"
    if 0 < rate * 100 < _MIN_PERCENT:
        return f"under {_MIN_PERCENT}%"
    return f"{min(rate * 100, _MAX_IMPERFECT_PERCENT):.1f}%"


def throughput_chart(trend: Trend, marks: Sequence[Mark] = ()) -> SafeString:
    """Draw a bar for the sagas that started in each slot, with those that failed in front."""
    started = [cohort.total() for cohort in trend.cohorts]
    failed = [cohort[SagaState.FAILED] for cohort in trend.cohorts]
    peak = max(started)
    shapes = _bars(started, peak, "all") + _bars(failed, peak, "failed")
    return _svg(len(started), f"Sagas started: at most {peak:,} in one bar", shapes, marks)


def success_chart(trend: Trend, marks: Sequence[Mark] = ()) -> SafeString:
    """Draw the success rate of the sagas that started in each slot."""
    rates = [success_rate(cohort) for cohort in trend.cohorts]
    lowest = min((rate for rate in rates if rate is not None), default=None)
    return _svg(len(rates), f"Success rate: at its lowest {percent(lowest)}", _line(rates, 1, "main"), marks)


def duration_chart(trend: DurationTrend, marks: Sequence[Mark] = (), objective: Micros | None = None) -> SafeString:
    """Draw the p50 and p95 of the durations in each slot, and a level line for an objective."""
    p95s = [slot.p95 for slot in trend.slots]
    measured = [p95 for p95 in p95s if p95 is not None]
    top = max([*measured, objective or 0])
    shapes = _line(p95s, top, "second") + _line([slot.p50 for slot in trend.slots], top, "main")
    if measured:
        title = (
            f"Duration, p50 and p95: p95 at most {describe_span(max(measured))}, and {describe_span(measured[-1])} "
            f"at the latest. Measured in {len(measured)} of {len(p95s)} periods"
        )
    else:
        title = "Duration: nothing was measured"
    if objective:
        shapes = f'<path class="objective" d="M0 {_HEIGHT - objective / top * _HEIGHT:.0f}h{len(p95s)}"/>{shapes}'
        title += f". The objective is {describe_span(objective)}"
    return _svg(len(p95s), title, shapes, marks)


def failure_chart(failed: Sequence[int], trend: Trend, peak: int, marks: Sequence[Mark] = ()) -> SafeString:
    """Draw a bar for a step's failures in each slot, to the scale of `peak`.

    A slot in which sagas started has a tick, so that no failures and no traffic do not look alike.
    """
    has_sagas = [cohort.total() > 0 for cohort in trend.cohorts]
    ticks = _bars(has_sagas, _HEIGHT // _TICK_HEIGHT, "all")
    bars = _bars(failed, peak, "failed", _MIN_FAILURE_HEIGHT)
    most = f"at most {max(failed):,} in one period" if any(failed) else "none"
    title = f"Failures: {most}. Sagas started in {sum(has_sagas)} of {len(has_sagas)} periods"
    return _svg(len(failed), title, ticks + bars, marks)


def bar_percent(count: int, peak: int) -> int:
    """Return the height of a bar that is drawn in HTML, in percent."""
    return max(round(count / peak * 100), _MIN_BAR_HEIGHT) if count else 0


def arrivals_chart(arrivals: Sequence[int]) -> SafeString:
    """Draw how many dead letters of a group arrived in each slot of the last hour."""
    peak = max(*arrivals, 1)
    path = ""
    for slot, count in enumerate(arrivals):
        if count:
            height = max(_ARRIVALS_HEIGHT * count // peak, _MIN_BAR_HEIGHT)
            path += f"M{slot}.1 {_ARRIVALS_HEIGHT}h.8v-{height}h-.8z"
    return SafeString(
        f'<svg class="arrivals" viewBox="0 0 {len(arrivals)} {_ARRIVALS_HEIGHT}" preserveAspectRatio="none" role="img">'
        f'<title>{sum(arrivals):,} came in the last hour</title><path d="{path}"/></svg>'
    )


def _bars(counts: Sequence[int], peak: int, css_class: str, min_height: int = _MIN_BAR_HEIGHT) -> str:
    path = ""
    for slot, count in enumerate(counts):
        if count > 0:
            height = max(count / peak * _HEIGHT, min_height)
            path += f"M{slot}.12 {_HEIGHT}h.76v-{height:.0f}h-.76z"
    return f'<path class="column {css_class}" d="{path}"/>'


def _line(values: Sequence[float | None], peak: float, css_class: str) -> str:
    """Draw a line with a gap at each slot that has no value. Each piece ends in a dot, so a lone value shows."""
    path = ""
    dots = ""
    continues = False
    for slot, value in enumerate(values):
        if value is not None:
            point = f"{slot}.5 {_HEIGHT - value / peak * _HEIGHT:.0f}"
            path += f"L{point}" if continues else f"M{point}"
            if slot + 1 == len(values) or values[slot + 1] is None:
                dots += f"M{point}h.001"
        continues = value is not None
    return f'<path class="line {css_class}" d="{path}"/><path class="line dots {css_class}" d="{dots}"/>'


def _svg(slots: int, title: str, shapes: str, marks: Sequence[Mark]) -> SafeString:
    for mark in marks:
        line = f"M{mark.position:.2f} 0v{_HEIGHT}"
        shapes += f'<path class="change-mark" d="{line}"><title>{escape(mark.title)}</title></path>'
    return SafeString(
        f'<svg class="chart" viewBox="0 0 {slots} {_HEIGHT}" preserveAspectRatio="none" role="img">'
        f"<title>{escape(title)}</title>{shapes}</svg>"
    )

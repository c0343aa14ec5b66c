"""Small charts, as SVG that stretches to its box. The figures beside each say the same in words."""

from collections import Counter
from collections.abc import Sequence
from html import escape

from django.utils.safestring import SafeString

from saga_monitor.domain.times import describe_span
from saga_monitor.services.sagas.statistics import Trend

_HEIGHT = 100


def success_rate(states: Counter[str]) -> float | None:
    """Of the sagas that have ended. One that a person had to resolve is no success."""
    ended = states["completed"] + states["failed"] + states["resolved"]
    return states["completed"] / ended if ended else None


def percent(rate: float | None) -> str:
    if rate is None:
        return "–"
    # One failure in ten thousand must not read as none.
    return "100%" if rate == 1 else f"{min(rate * 100, 99.9):.1f}%"


def throughput_chart(trend: Trend) -> SafeString:
    peak = max(cohort.total() for cohort in trend.cohorts)
    bars = {"all": "", "failed": ""}
    for index, cohort in enumerate(trend.cohorts):
        for name, count in (("all", cohort.total()), ("failed", cohort["failed"])):
            if count > 0:
                bars[name] += f"M{index}.12 {_HEIGHT}h.76v-{max(count / peak * _HEIGHT, 2):.0f}h-.76z"
    shapes = "".join(f'<path class="column {name}" d="{path}"/>' for name, path in bars.items())
    return _svg(len(trend.cohorts), f"Sagas started: at most {peak:,} in one bar", shapes)


def success_chart(trend: Trend) -> SafeString:
    rates = [success_rate(cohort) for cohort in trend.cohorts]
    lowest = min((rate for rate in rates if rate is not None), default=None)
    return _svg(len(rates), f"Success rate: at its lowest {percent(lowest)}", _line(rates, 1, "main"))


def duration_chart(trend: Trend) -> SafeString:
    peak = max(slot.p95 or 0 for slot in trend.slots)
    lines = _line([slot.p95 for slot in trend.slots], peak, "second")
    lines += _line([slot.p50 for slot in trend.slots], peak, "main")
    return _svg(len(trend.slots), f"Duration, p50 and p95: p95 at most {describe_span(peak)}", lines)


def _line(values: Sequence[float | None], top: float, kind: str) -> str:
    """A slot with no value leaves a gap."""
    path, dots, joined = "", "", False
    for index, value in enumerate(values):
        if value is not None:
            point = f"{index}.5 {_HEIGHT - value / top * _HEIGHT:.0f}"
            path += f"{'L' if joined else 'M'}{point}"
            if index + 1 == len(values) or values[index + 1] is None:
                dots += f"M{point}h.001"
        joined = value is not None
    return f'<path class="line {kind}" d="{path}"/><path class="line dots {kind}" d="{dots}"/>'


def _svg(slots: int, title: str, shapes: str) -> SafeString:
    return SafeString(
        f'<svg class="chart" viewBox="0 0 {slots} {_HEIGHT}" preserveAspectRatio="none" role="img">'
        f"<title>{escape(title)}</title>{shapes}</svg>"
    )

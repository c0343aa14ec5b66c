"""Lays out the chart of a saga type's stuck sagas over time, in which each bar links to the list of its sagas."""

from dataclasses import dataclass

from saga_monitor.domain.times import Micros
from saga_monitor.services.sagas.statistics import time_text
from saga_monitor.services.sagas.stuck_history import StuckHistory, StuckSpan
from saga_monitor.web.rendering.charts import bar_percent
from saga_monitor.web.rendering.links import link
from saga_monitor.wording import counted

# The bars lead to the smaller ones.
_MAX_EPISODES = 3


@dataclass(frozen=True)
class Bar:
    """One slot of the chart, or a run of them."""

    span: StuckSpan
    url: str
    description: str
    percent: int
    """This and `at_end_percent` are in percent of the tallest bar."""
    at_end_percent: int


@dataclass(frozen=True)
class StuckChart:
    whole: Bar
    peak: int
    bars: list[Bar]
    episodes: list[Bar]
    """The largest runs of bars, oldest first."""


def stuck_chart(saga_type: str, history: StuckHistory) -> StuckChart | None:
    """Return the chart, or None if no saga was stuck."""
    if not history.whole.sagas:
        return None
    peak = max(slot.sagas for slot in history.slots)

    def bar(span: StuckSpan) -> Bar:
        until = None if span.until is None else time_text(span.until)
        url = link("sagas", type=saga_type, stuck_since=time_text(span.since), stuck_until=until)
        return Bar(span, url, _describe(span), bar_percent(span.sagas, peak), bar_percent(span.at_end, peak))

    largest = sorted(history.episodes, key=lambda episode: -episode.sagas)[:_MAX_EPISODES]
    episodes = [bar(episode) for episode in history.episodes if episode in largest]
    return StuckChart(bar(history.whole), peak, [bar(slot) for slot in history.slots], episodes)


def _describe(span: StuckSpan) -> str:
    sagas = counted(span.sagas, "saga")
    if span.until is None:
        return f"{sagas} stuck since {_minute(span.since)} UTC, {span.at_end:,} of them still"
    return f"{sagas} stuck between {_minute(span.since)} and {_minute(span.until)} UTC, {span.at_end:,} at the end"


def _minute(time: Micros) -> str:
    return time_text(time)[: len("2026-01-31T09:30")].replace("T", " ")

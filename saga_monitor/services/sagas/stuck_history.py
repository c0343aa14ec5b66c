"""Counts how many sagas of a type were stuck over a range of time, from the periods that each saga remembers."""

from dataclasses import dataclass
from itertools import groupby

from saga_monitor.domain.times import Micros
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.services.sagas.statistics import Window
from saga_monitor.store.stuck_period_counts import PeriodCount, count_by_slots

# Only the latest slot changes, and the page has the present count beside it.
_CACHE_LIFETIME_FACTOR = 200


@dataclass(frozen=True)
class StuckSpan:
    """One or more slots of a window, with the sagas that were stuck in them."""

    since: Micros
    until: Micros | None
    """None where it includes the last slot, which is open-ended: a saga can get stuck long after it started."""
    sagas: int
    """Those that were stuck at some time in it, each once. So the shortest spike counts in full."""
    at_end: int
    """Those that were still stuck at its end."""


@dataclass(frozen=True)
class StuckHistory:
    """When the sagas of one type were stuck within a window."""

    whole: StuckSpan
    slots: list[StuckSpan]
    episodes: list[StuckSpan]
    """Each run of slots in which a saga was stuck, oldest first."""


@cache_large_results(_CACHE_LIFETIME_FACTOR, size=lambda history: history.whole.sagas)
def stuck_history(span: Window, saga_type: str) -> StuckHistory:
    """Return how many sagas of a type were stuck in each slot of the window."""
    counts = count_by_slots(saga_type, span.start, span.slot, span.slots)
    slots = [_stuck_span(span, counts, index, index) for index in range(span.slots)]
    episodes = []
    for has_sagas, run in groupby(range(span.slots), key=lambda index: slots[index].sagas > 0):
        if has_sagas:
            indexes = list(run)
            episodes.append(_stuck_span(span, counts, indexes[0], indexes[-1]))
    return StuckHistory(_stuck_span(span, counts, 0, span.slots - 1), slots, episodes)


def _stuck_span(span: Window, counts: list[PeriodCount], first: int, last: int) -> StuckSpan:
    """Count the sagas of the slots from `first` to `last`, which is included."""
    overlapping = [each for each in counts if each.first <= last and (each.last is None or each.last >= first)]
    return StuckSpan(
        since=span.start_of(first),
        until=span.start_of(last + 1) if last + 1 < span.slots else None,
        # A saga counts with the earliest of its periods here.
        sagas=sum(each.periods for each in overlapping if each.previous is None or each.previous < first),
        at_end=sum(each.periods for each in overlapping if each.last is None or each.last > last),
    )

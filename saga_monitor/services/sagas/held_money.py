"""Adds up the money in the sagas that are stuck or have a waiting letter. No total has a saga twice.

The gauges give most totals. The others are read from the rows of the sagas concerned, and cached if they are many.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

from django.db.models import Count, Q, QuerySet

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.money import Totals
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.query_cache import cache_large_results, count_key
from saga_monitor.services.sagas.causes import CauseFilter, StuckGroup, with_cause
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts, WaitingPoint
from saga_monitor.store.amount_parts import AmountSum
from saga_monitor.store.amounts import AmountGauges, scan
from saga_monitor.store.models import DeadLetter, Saga
from saga_monitor.store.models.sagas import WITH_LETTERS

# During an incident these totals move, so they are cached for less long than percentiles.
_CACHE_LIFETIME_FACTOR = 50
# A page has many rows with a total each. So that of a row is kept longer, and of fewer sagas, while its count holds.
_ROW_LIFETIME_FACTOR = 500
_MAX_ADDED_EACH_TIME = 100


class Held(NamedTuple):
    """The money in some sagas."""

    totals: Totals
    sagas: int
    without_amount: int
    """How many of the sagas have no amount, and so are not in `totals`."""


class _Lettered(NamedTuple):
    """How many sagas of one type have a waiting letter."""

    sagas: int
    without_amount: int


class HeldMoney:
    """A snapshot of the money that is held up. A method gives None where there is nothing to say.

    That is where there are no such sagas, or where they have no amounts because their definitions name none.
    """

    def __init__(self, definitions: ActiveDefinitions, counts: SagaCounts) -> None:
        self._counts = counts
        self._types_with_amounts = set(types_with_amounts(definitions))
        self._gauges = AmountGauges()

    def stuck(self, saga_type: str = "", states: Collection[str] = (), step: str = "") -> Held | None:
        """Add up the stuck sagas that match. An argument that is left empty does not narrow them."""
        amounts = self._gauges.stuck(saga_type, states, "" if step == NO_STEP else step or None)
        has_priced_type = any(self._counts.count(name, states, step, stuck=True) for name in self._priced(saga_type))
        if not (amounts.totals or has_priced_type):
            return None
        return _held(amounts, self._counts.count(saga_type, states, step, stuck=True))

    def stuck_for(self, group: StuckGroup) -> Held | None:
        """Add up the sagas that are stuck at one step for one cause."""
        point = group.point
        at_point = self.stuck(point.type, (point.state,), point.step)
        if at_point is None or at_point.sagas == group.sagas:
            return at_point
        held = _with_cause(
            point, group.selector, tuple(self._counts.at_steps_values(point.step)), count_key(group.sagas)
        )
        return held if held.sagas else None

    def with_letters(self, saga_type: str = "") -> Held | None:
        """Add up the sagas that have a waiting letter."""
        amounts = self._gauges.with_letters(saga_type)
        if not (amounts.totals or any(name in self._lettered for name in self._priced(saga_type))):
            return None
        without_amount = sum(each.without_amount for name, each in self._lettered.items() if saga_type in ("", name))
        return _held(amounts, amounts.sagas + without_amount)

    def in_letter_groups(self, groups: Mapping[str, int], saga_types: Collection[str]) -> Held | None:
        """Do as `held_in_groups`, for groups that are of these types."""
        if self._types_with_amounts.isdisjoint(saga_types):
            return None
        held = held_in_groups(groups)
        return held if held.sagas else None

    def at_risk(self, saga_type: str = "") -> Totals:
        """Add up the sagas that are stuck, have a waiting letter, or both."""
        return self._gauges.at_risk(saga_type).totals

    @cached_property
    def _lettered(self) -> dict[str, _Lettered]:
        return _lettered_by_type()

    def _priced(self, saga_type: str) -> set[str]:
        """Return the types whose definitions name an amount: of all, or only of this one."""
        return self._types_with_amounts & {saga_type} if saga_type else self._types_with_amounts


def types_with_amounts(definitions: ActiveDefinitions) -> tuple[str, ...]:
    return tuple(name for name, definition in definitions.known.items() if definition.amount)


def held_in_groups(groups: Mapping[str, int]) -> Held:
    """Add up the sagas that have a waiting letter in these groups, each given with its number of letters."""
    return _in_letter_groups(tuple(sorted(groups)), count_key(sum(groups.values())))


def _held(amounts: AmountSum, sagas: int) -> Held:
    # The two are read by separate queries, between which sagas may have come.
    sagas = max(sagas, amounts.sagas)
    return Held(amounts.totals, sagas, sagas - amounts.sagas)


def _add_up(sagas: QuerySet[Saga]) -> Held:
    found = scan(sagas)
    return _held(found.amounts, found.sagas)


@cache_large_results(_ROW_LIFETIME_FACTOR, lambda held: held.sagas, _MAX_ADDED_EACH_TIME)
def _with_cause(point: WaitingPoint, selector: CauseFilter, at_steps: tuple[str, ...], _count: object) -> Held:
    sagas = Saga.objects.filter(type=point.type, state=point.state)
    sagas = sagas.filter(at_steps="") if point.step == NO_STEP else sagas.filter(at_steps__in=at_steps)
    return _add_up(with_cause(sagas, selector, point.step))


@cache_large_results(_ROW_LIFETIME_FACTOR, lambda held: held.sagas, _MAX_ADDED_EACH_TIME)
def _in_letter_groups(groups: tuple[str, ...], _count: object) -> Held:
    letters = DeadLetter.objects.filter(status__in=WAITING_STATUSES, group__in=groups)
    return _add_up(Saga.objects.filter(WITH_LETTERS, id__in=letters.values("saga_id")))


@cache_large_results(_CACHE_LIFETIME_FACTOR, size=lambda types: sum(each.sagas for each in types.values()))
def _lettered_by_type() -> dict[str, _Lettered]:
    by_type = Saga.objects.filter(WITH_LETTERS).values_list("type")
    rows = by_type.annotate(sagas=Count("*"), without_amount=Count("id", filter=Q(amount__isnull=True))).order_by()
    return {saga_type: _Lettered(sagas, without_amount) for saga_type, sagas, without_amount in rows}

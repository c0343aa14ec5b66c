"""Gathers the money that is held up, for a headline: that of all sagas, or of one type."""

from dataclasses import dataclass

from saga_monitor.domain.money import Totals
from saga_monitor.services.sagas.held_money import Held, HeldMoney
from saga_monitor.web.rendering.links import link


@dataclass(frozen=True)
class HeldUp:
    """The money in the stuck sagas, and in those with a waiting letter. A saga may be in both."""

    stuck: Held | None
    stuck_url: str
    with_letters: Held | None
    letters_url: str
    at_risk: Totals
    """Of both kinds together, with each saga counted once."""


def held_up(money: HeldMoney, saga_type: str = "") -> HeldUp | None:
    """Return the money of a type, or by default of all, or None if there is nothing to say."""
    stuck, with_letters = money.stuck(saga_type), money.with_letters(saga_type)
    if not (stuck or with_letters):
        return None
    stuck_url = link("sagas", type=saga_type, stuck="true")
    return HeldUp(stuck, stuck_url, with_letters, link("letters", type=saga_type), money.at_risk(saga_type))

"""Bad nights, each a few faults and the sagas that run into them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from threading import Event

from sqlalchemy.exc import SQLAlchemyError

from participants.catalog import SAGAS
from participants.chassis.faults import Fault, Kind
from participants.chassis.messages import Fields
from participants.controls import Controls

# Seconds between bystanders: often enough that a consumer which is alive never seems to stand still.
_BYSTANDER_INTERVAL = 1.5

# Seconds for which a shipment hangs, unless the incident is ended: longer than anyone needs to look at it.
_HANG = 600

_logger = logging.getLogger("participants")


@dataclass(frozen=True)
class Incident:
    name: str
    title: str
    where_to_look: str
    victims: Sequence[str]
    """The types of the sagas that it starts, so that it shows with no other traffic."""
    planted: Sequence[Fault] = ()
    """Faults for the victims alone."""
    outage: Fault | None = None
    """A fault for everyone, which lasts until the incident is ended."""
    bystander: str | None = None
    """The type of the sagas that keep coming while it is under way, to show what still works."""
    shared: Fields = field(default_factory=dict)
    """What the victims' requests have in common."""
    crowd: Sequence[str] = ()
    """The types of the sagas that it starts beside the victims, with no fault, for them to stand out from."""

    def start(self, controls: Controls) -> list[str]:
        """Start it, and return the ids of its victims."""
        if self.outage:
            controls.switch_on(self.outage)
        victims = [controls.start(SAGAS[name], self.planted, fields=self.shared) for name in self.victims]
        for name in self.crowd:
            controls.start(SAGAS[name])
        return victims

    def end(self, controls: Controls) -> None:
        if self.outage:
            controls.switch_off(self.outage)

    def is_under_way(self, switched_on: Sequence[Fault]) -> bool:
        return self.outage in switched_on


_ORDERS = ["order_fulfillment", "order"] * 3
# Several times a bulk retry's canary, so that it can be seen to hold most of them back.
_MANY_ORDERS = ["order_fulfillment", "order"] * 10

INCIDENTS = {
    incident.name: incident
    for incident in (
        Incident(
            "refund-outage",
            "The refund provider is down",
            "Twenty dead letters of two saga types pile up after about 10 s. Retry all of them at once: the canary "
            "fails, and holds the rest back. End the outage, and retry them again.",
            victims=_MANY_ORDERS,
            planted=[Fault("shipping", Kind.REFUSE)],
            outage=Fault("payment", Kind.COMPENSATION_FAILS),
        ),
        Incident(
            "stopped-consumer",
            "A consumer has stopped",
            "Payment leaves its group. After 15 s, orders are stuck at process_payment with the cause consumer_down. "
            "Their commands are unread, so a re-send is refused. End the outage, and each is charged once.",
            victims=["order"] * 6,
            outage=Fault("payment", Kind.DOWN),
        ),
        Incident(
            "poison-record",
            "One record blocks a partition",
            "After 15 s, some tasks are stuck at assign_user with the cause partition_blocked, while the others "
            "complete. Open one to find the record that they wait behind. End the outage, and they all move on.",
            victims=["task_assignment"] * 12,
            outage=Fault("users", Kind.POISON_RECORD),
            bystander="task_assignment",
        ),
        Incident(
            "shipment-hang",
            "A shipment hangs",
            "After 15 s, orders are stuck at create_shipment with the cause no_reply: shipping has read the "
            "command, and does not answer. End the outage, and they move again.",
            victims=_ORDERS,
            outage=Fault("shipping", Kind.SLOW, seconds=_HANG),
        ),
        Incident(
            "double-charge",
            "A customer is charged twice",
            "The order completes, but has the finding duplicate_step: its timeline shows two payments.",
            victims=["order_fulfillment"],
            planted=[Fault("payment", Kind.DELIVER_TWICE), Fault("payment", Kind.IGNORE_IDEMPOTENCY)],
        ),
        Incident(
            "leaked-stock",
            "One line of a basket is never released",
            "Three cards are declined, and in each basket the release of one line is dead-lettered. After 15 s, each "
            "is stuck on that line alone, whose stock is still held. Retry its letter: no other line is sent again.",
            victims=["basket"] * 3,
            planted=[Fault("payment", Kind.REFUSE), Fault("warehouse", Kind.COMPENSATION_FAILS, step="reserve_line")],
        ),
        Incident(
            "provider-outage",
            "One provider fails in one country",
            "Thirty of ninety orders are declined at process_payment, with the same error as any declined card. "
            "Follow the failures from the overview: their list shows the provider and the country that they share.",
            victims=["order"] * 30,
            planted=[Fault("payment", Kind.REFUSE)],
            shared={"provider": "birch-pay", "country": "DE", "currency": "EUR"},
            crowd=["order"] * 60,
        ),
        Incident(
            "lost-commands",
            "A service loses its commands",
            "After 15 s, forty orders are stuck at process_payment with the cause no_reply, and the overview adds up "
            "their money. End the outage, and re-send them all from their list: each is charged once.",
            victims=["order"] * 40,
            outage=Fault("payment", Kind.LOSE_COMMAND),
        ),
    )
}


def start_bystanders(controls: Controls, stopping: Event) -> None:
    """Keep starting the bystanders of the incidents that are under way, whatever the traffic's rate.

    Where a cluster does not show a group's members, only its progress on other partitions tells that it is alive.
    """
    while not stopping.wait(_BYSTANDER_INTERVAL):
        try:
            switched_on = controls.faults()
            for incident in INCIDENTS.values():
                if incident.bystander and incident.is_under_way(switched_on):
                    controls.start(SAGAS[incident.bystander])
        except SQLAlchemyError as error:
            _logger.warning("bystanders wait for the database: %r", error)

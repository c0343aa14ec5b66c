"""Three bad nights, each a few faults and the sagas that run into them."""

from collections.abc import Sequence
from dataclasses import dataclass

from participants.catalog import SAGAS
from participants.chassis.faults import Fault, Kind
from participants.controls import Controls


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

    def start(self, controls: Controls) -> list[str]:
        if self.outage:
            controls.switch_on(self.outage)
        return [controls.start(SAGAS[name], self.planted) for name in self.victims]

    def end(self, controls: Controls) -> None:
        if self.outage:
            controls.switch_off(self.outage)

    def is_under_way(self, switched_on: Sequence[Fault]) -> bool:
        return self.outage in switched_on


_ORDERS = ["order_fulfillment", "order"] * 3

INCIDENTS = {
    incident.name: incident
    for incident in (
        Incident(
            "refund-outage",
            "The refund provider is down",
            "Dead letters pile up after about 10 s. End the outage, then retry them.",
            victims=_ORDERS,
            planted=[Fault("shipping", Kind.REFUSE)],
            outage=Fault("payment", Kind.COMPENSATION_FAILS),
        ),
        Incident(
            "shipment-hang",
            "A shipment hangs",
            "Orders are stuck at create_shipment after 15 s. End the outage, and they move again.",
            victims=_ORDERS,
            outage=Fault("shipping", Kind.DOWN),
        ),
        Incident(
            "double-charge",
            "A customer is charged twice",
            "The order completes, but has the finding duplicate_step: its timeline shows two payments.",
            victims=["order_fulfillment"],
            planted=[Fault("payment", Kind.DELIVER_TWICE), Fault("payment", Kind.IGNORE_IDEMPOTENCY)],
        ),
    )
}

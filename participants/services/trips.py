"""Trips: owns the trip, and keeps count of its three bookings, which answer in any order."""

from decimal import Decimal

from msgspec import Struct
from sqlalchemy import JSON, Column, Connection, String, Table

from participants.chassis.database import metadata
from participants.chassis.messages import Fields, Message
from participants.chassis.service import Service

trips = Table(
    "trips",
    metadata,
    Column("saga_id", String, primary_key=True),
    Column("bill", JSON, nullable=False),
    Column("heard", JSON, nullable=False),
    Column("status", String, nullable=False),
)

PARTS = ("flight", "hotel", "car")

service = Service("trips")


class Traveller(Struct):
    reference: str
    email: str


class NewTrip(Struct):
    traveller: Traveller
    destination: str
    customer_id: str
    amount: Decimal


def request(db: Connection, request: Message) -> Fields:
    trip = request.read(NewTrip)
    bill = {"customer_id": trip.customer_id, "amount": str(trip.amount)}
    db.execute(trips.insert().values(saga_id=request.saga_id, bill=bill, heard=[], status="booking"))
    traveller = {"reference": trip.traveller.reference, "email": trip.traveller.email}
    return {"traveller": traveller, "destination": trip.destination, "amount": bill["amount"]}


def take_note(db: Connection, event: Message) -> Fields | None:
    """Returns the bill, once: when this event is the last of the three bookings."""
    this_trip = trips.c.saga_id == event.saga_id
    trip = db.execute(trips.select().where(this_trip).with_for_update()).first()
    if trip is None:
        event.log(f"ignored {event.label}: there is no such trip")
        return None
    heard = {*trip.heard, event.label}
    status = _status(heard)
    db.execute(trips.update().where(this_trip).values(heard=sorted(heard), status=status))
    return dict(trip.bill) if status == "charging" and trip.status == "booking" else None


def _status(heard: set[str]) -> str:
    """Follows from the set of events, so neither their order nor a repeat can change it."""
    if "card.charged" in heard:
        return "completed"
    if "card.declined" in heard or any(f"{part}.refused" in heard for part in PARTS):
        nothing_held = all(heard & {f"{part}.refused", f"{part}.cancelled"} for part in PARTS)
        return "failed" if nothing_held else "cancelling"
    return "charging" if all(f"{part}.booked" in heard for part in PARTS) else "booking"

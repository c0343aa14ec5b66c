"""Flight, hotel and car: three services with tables of their own, and the same rules."""

from msgspec import Struct
from sqlalchemy import Column, Connection, Integer, String, Table

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message, Refused
from participants.chassis.service import Service

DESTINATIONS = ["Lisbon", "Nairobi", "Osaka", "Quito", "Tallinn"]


class Trip(Struct):
    destination: str


class Supplier:
    """Every seat, room or car is either available or booked."""

    def __init__(self, name: str, *, sold_out: str, outage: str) -> None:
        self.capacity = Table(
            f"{name}_capacity",
            metadata,
            Column("destination", String, primary_key=True),
            Column("available", Integer, nullable=False),
        )
        self.bookings = Table(
            f"{name}_bookings",
            metadata,
            Column("booking_id", String, primary_key=True),
            Column("saga_id", String, nullable=False, index=True),
            Column("destination", String, nullable=False),
            Column("status", String, nullable=False),
        )
        opening = [{"destination": destination, "available": 1_000_000} for destination in DESTINATIONS]
        self.service = Service(name, {self.capacity: opening}, refusal=sold_out, outage=outage)

    def book(self, db: Connection, event: Message) -> Fields:
        destination = event.read(Trip).destination
        if not self._change_capacity(db, destination, -1):
            raise Refused(self.service.refusal)
        booking = {"booking_id": new_id(), "destination": destination}
        db.execute(self.bookings.insert().values(saga_id=event.saga_id, status="booked", **booking))
        return booking

    def cancel(self, db: Connection, event: Message) -> None:
        booked = (self.bookings.c.saga_id == event.saga_id) & (self.bookings.c.status == "booked")
        cancelled = self.bookings.update().where(booked).values(status="cancelled")
        for destination in db.scalars(cancelled.returning(self.bookings.c.destination)).all():
            self._change_capacity(db, destination, +1)

    def _change_capacity(self, db: Connection, destination: str, change: int) -> bool:
        available = self.capacity.c.available + change
        possible = (self.capacity.c.destination == destination) & (available >= 0)
        return bool(db.execute(self.capacity.update().where(possible).values(available=available)).rowcount)


flight = Supplier("flight", sold_out="No seats left", outage="504 from the airline")
hotel = Supplier("hotel", sold_out="Sold out", outage="The hotel's booking system is offline")
car = Supplier("car", sold_out="No cars left", outage="429 from the rental company")

"""Shipping: a parcel for each order, which can be stopped until it leaves."""

from msgspec import Struct
from sqlalchemy import Column, Connection, String, Table

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message
from participants.chassis.service import Service

shipments = Table(
    "shipments",
    metadata,
    Column("tracking_number", String, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("order_id", String, nullable=False),
    Column("status", String, nullable=False),
)

service = Service("shipping", refusal="No carrier serves this address", outage="502 from the carrier")


class Order(Struct):
    order_id: str


def ship(db: Connection, command: Message) -> Fields:
    shipment = {"tracking_number": f"TRK{new_id()[-12:].upper()}", "order_id": command.read(Order).order_id}
    db.execute(shipments.insert().values(saga_id=command.saga_id, status="booked", **shipment))
    return {"id": shipment["tracking_number"]}


def cancel(db: Connection, command: Message) -> None:
    db.execute(shipments.update().where(shipments.c.saga_id == command.saga_id).values(status="cancelled"))

"""Warehouse: holds a basket's lines one at a time. Every unit is either on its shelf or in a hold."""

from typing import Annotated

from msgspec import Meta, Struct
from sqlalchemy import Column, Connection, Integer, String, Table

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message, Refused
from participants.chassis.service import Service
from participants.services import inventory

shelves = Table(
    "shelves",
    metadata,
    Column("sku", String, primary_key=True),
    Column("available", Integer, nullable=False),
)
holds = Table(
    "holds",
    metadata,
    Column("hold_id", String, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("sku", String, nullable=False),
    Column("quantity", Integer, nullable=False),
    Column("status", String, nullable=False),
)

SKUS = inventory.SKUS

service = Service(
    "warehouse",
    opening_rows={shelves: [{"sku": sku, "available": 1_000_000} for sku in SKUS]},
    refusal="The shelf is empty",
    outage="The picking system did not answer",
)


class Line(Struct):
    sku: str
    quantity: Annotated[int, Meta(gt=0, le=1_000_000_000)]


def reserve(db: Connection, command: Message) -> Fields:
    """Hold the one line that the command names."""
    line = command.read(Line)
    enough = (shelves.c.sku == line.sku) & (shelves.c.available >= line.quantity)
    if not db.execute(shelves.update().where(enough).values(available=shelves.c.available - line.quantity)).rowcount:
        raise Refused(f"Not enough of {line.sku} in stock")
    hold = {"hold_id": new_id(), "sku": line.sku, "quantity": line.quantity}
    db.execute(holds.insert().values(saga_id=command.saga_id, status="held", **hold))
    return {"id": hold["hold_id"]}


def release(db: Connection, command: Message) -> None:
    """Put back the one line that the command names. The basket's other lines stay held."""
    sku = command.name_in("sku")
    held = (holds.c.saga_id == command.saga_id) & (holds.c.sku == sku) & (holds.c.status == "held")
    released = holds.update().where(held).values(status="released")
    for quantity in db.scalars(released.returning(holds.c.quantity)).all():
        db.execute(shelves.update().where(shelves.c.sku == sku).values(available=shelves.c.available + quantity))

"""Ledger: the bank's record of transfers. An entry is voided, never deleted."""

from decimal import Decimal

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Connection, String, Table

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message
from participants.chassis.money import to_cents
from participants.chassis.service import Service

entries = Table(
    "ledger_entries",
    metadata,
    Column("entry_id", String, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("transfer_id", String, nullable=False),
    Column("cents", BigInteger, nullable=False),
    Column("status", String, nullable=False),
)

service = Service("ledger", refusal="The accounting period is closed", outage="The ledger is read-only")


class Transfer(Struct):
    transfer_id: str
    amount: Decimal


def record(db: Connection, command: Message) -> Fields:
    transfer = command.read(Transfer)
    entry = {"entry_id": new_id(), "transfer_id": transfer.transfer_id, "cents": to_cents(transfer.amount)}
    db.execute(entries.insert().values(saga_id=command.saga_id, status="recorded", **entry))
    return {"id": entry["entry_id"]}


def void(db: Connection, command: Message) -> None:
    db.execute(entries.update().where(entries.c.saga_id == command.saga_id).values(status="void"))

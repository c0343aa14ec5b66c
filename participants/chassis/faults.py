"""Faults to switch on. They live in a table, so that every worker sees them.

A real service has no such module: this is the only place where the demo's services misbehave.
"""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import NoReturn

from sqlalchemy import BigInteger, Column, Connection, Float, Integer, String, Table

from participants.chassis.database import insert_if_absent, metadata
from participants.chassis.handlers import Handler, Reaction, Step, Undo
from participants.chassis.idempotency import Memory, State
from participants.chassis.messages import Message, Refused

ALL = ""

faults = Table(
    "faults",
    metadata,
    Column("saga_id", String, primary_key=True),
    Column("service", String, primary_key=True),
    Column("kind", String, primary_key=True),
    Column("step", String, primary_key=True),
    Column("share", Float, nullable=False),
    Column("seconds", Float, nullable=False),
)

# The one record that each service with the fault `poison-record` cannot get past.
poison_records = Table(
    "poison_records",
    metadata,
    Column("service", String, primary_key=True),
    Column("topic", String, nullable=False),
    Column("partition", Integer, nullable=False),
    Column("offset", BigInteger, nullable=False),
)


class Kind(StrEnum):
    REFUSE = "refuse"
    SLOW = "slow"
    DOWN = "down"
    LOSE_REPLY = "lose-reply"
    DELIVER_TWICE = "deliver-twice"
    IGNORE_IDEMPOTENCY = "ignore-idempotency"
    COMPENSATION_FAILS = "compensation-fails"
    POISON_RECORD = "poison-record"
    LOSE_COMMAND = "lose-command"


MEANINGS = {
    Kind.REFUSE: "Its steps answer no, and the sagas roll back.",
    Kind.SLOW: "Its steps wait before they run. Compensations do not, so they can overtake.",
    Kind.DOWN: "Its consumer leaves its group. Its records wait in Kafka until it is back.",
    Kind.LOSE_REPLY: "Its steps take effect, but no answer is sent.",
    Kind.DELIVER_TWICE: "It is handed every record twice.",
    Kind.IGNORE_IDEMPOTENCY: "A repeated command takes effect again. Shows only with repeats.",
    Kind.COMPENSATION_FAILS: "Its compensations raise, and are dead-lettered after 7 s.",
    Kind.POISON_RECORD: "It fails on its next command again and again. That partition waits, and the others flow.",
    Kind.LOSE_COMMAND: "It reads its commands and drops them. Nothing takes effect, and no answer is sent.",
}

KINDS_WITHOUT_SHARE = frozenset({Kind.DOWN, Kind.POISON_RECORD})
"""These strike the service's consumer, which does not tell one saga from another."""

KINDS_OF: Mapping[type[Handler], set[Kind]] = {
    Step: set(Kind) - {Kind.COMPENSATION_FAILS},
    Undo: {Kind.DOWN, Kind.DELIVER_TWICE, Kind.COMPENSATION_FAILS},
    Reaction: {Kind.DOWN, Kind.DELIVER_TWICE, Kind.SLOW},
}


@dataclass(frozen=True)
class Fault:
    service: str
    kind: Kind
    saga_id: str = ALL
    step: str = ALL
    share: float = 1.0
    seconds: float = 40.0

    def strikes(self, saga_id: str) -> bool:
        """A share of the sagas, and always the same ones: trying again must not be a way out."""
        return zlib.crc32(f"{self.service} {self.kind} {saga_id}".encode()) < self.share * 2**32


def switch_on(db: Connection, fault: Fault) -> None:
    switch_off(db, fault)
    insert_if_absent(db, faults, asdict(fault))


def switch_off(db: Connection, fault: Fault) -> None:
    same = (column == getattr(fault, column.name) for column in faults.primary_key)
    db.execute(faults.delete().where(*same))
    if fault.kind is Kind.POISON_RECORD:
        db.execute(poison_records.delete().where(poison_records.c.service == fault.service))


def switch_all_off(db: Connection) -> None:
    db.execute(faults.delete())
    db.execute(poison_records.delete())


def switched_on(db: Connection) -> list[Fault]:
    """The faults of whole services, as against those planted for one saga."""
    rows = db.execute(faults.select().where(faults.c.saga_id == ALL).order_by(*faults.primary_key))
    return [Fault(**{**row, "kind": Kind(row["kind"])}) for row in rows.mappings()]


def kinds_on(db: Connection, service: str) -> set[Kind]:
    """The kinds of fault that are switched on for a whole service."""
    return {fault.kind for fault in switched_on(db) if fault.service == service}


def is_down(db: Connection, service: str) -> bool:
    return Kind.DOWN in kinds_on(db, service)


def is_poison(db: Connection, service: str, topic: str, partition: int, offset: int) -> bool:
    """Whether the service fails on this record. The first one that is asked about stays its poison record."""
    if Kind.POISON_RECORD not in kinds_on(db, service):
        return False
    record = {"service": service, "topic": topic, "partition": partition, "offset": offset}
    insert_if_absent(db, poison_records, record)
    return db.execute(poison_records.select().filter_by(**record)).first() is not None


def striking(db: Connection, handler: Handler, message: Message) -> dict[Kind, Fault]:
    rows = db.execute(
        faults.select().where(
            faults.c.saga_id.in_([ALL, message.saga_id]),
            faults.c.service == handler.service.name,
            faults.c.step.in_([ALL, handler.step, handler.step_of(message)]),
        )
    )
    found = (Fault(**{**row, "kind": Kind(row["kind"])}) for row in rows.mappings())
    possible = KINDS_OF[type(handler)]
    return {fault.kind: fault for fault in found if fault.kind in possible and fault.strikes(message.saga_id)}


def handle(db: Connection, handler: Handler, message: Message, kinds: Mapping[Kind, Fault]) -> list[Message]:
    """`handler.handle`, as those faults would have it."""
    if Kind.LOSE_COMMAND in kinds:
        return []
    service = handler.service
    if isinstance(handler, Step) and Kind.REFUSE in kinds:
        handler = replace(handler, rule=lambda *_: _raise(Refused(service.refusal)))
    if isinstance(handler, Undo) and Kind.COMPENSATION_FAILS in kinds:
        handler = replace(handler, rule=lambda *_: _raise(ConnectionError(service.outage)))
    if Kind.IGNORE_IDEMPOTENCY in kinds and handler.key(message).lock(db).state is State.DONE:
        handler.key(message).save(db, Memory())
    answers = handler.handle(db, message)
    return [] if Kind.LOSE_REPLY in kinds else answers


def end_outage(db: Connection, handler: Handler, message: Message) -> None:
    """An outage planted for one saga ends with its dead letter, so that a retry of the letter succeeds."""
    switch_off(db, Fault(handler.service.name, Kind.COMPENSATION_FAILS, message.saga_id, handler.step_of(message)))


def _raise(error: Exception) -> NoReturn:
    raise error

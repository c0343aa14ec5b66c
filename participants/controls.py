"""The switches: start a saga, set the traffic's rate, switch a fault. All they need is the database."""

from collections.abc import Iterable
from dataclasses import replace
from random import Random

from sqlalchemy import Column, Engine, Float, String, Table, select

from participants import catalog
from participants.chassis import faults, outbox
from participants.chassis.database import create_tables, insert_if_absent, metadata
from participants.chassis.faults import Fault, Kind
from participants.chassis.idempotency import step_for_item
from participants.chassis.messages import Fields, Message
from participants.chassis.saga import Saga

HIGHEST_RATE = 100
LONGEST_DELAY = 3600

dials = Table(
    "dials",
    metadata,
    Column("name", String, primary_key=True),
    Column("value", Float, nullable=False),
)


class BadSwitch(ValueError):
    """There is no such switch, or no such position of it."""


class Controls:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def prepare_database(self) -> None:
        """Create the tables and their opening rows, where they are missing."""
        with self._engine.begin() as db:
            create_tables(db)
            for service in catalog.SERVICES.values():
                for table, rows in service.opening_rows.items():
                    if db.execute(table.select().limit(1)).first() is None:
                        db.execute(table.insert(), rows)

    def start(
        self, saga: Saga, planted: Iterable[Fault] = (), random: Random | None = None, fields: Fields | None = None
    ) -> str:
        """Start a saga with a made-up request, in which `fields` have the values given, and return its id.

        `planted` faults strike it alone and, in a step that runs for each item, one of its items.
        """
        random = random or Random()
        saga_id = saga.new_id(random)
        ids = {"saga_id": saga_id, "correlation_id": f"{random.getrandbits(64):016x}"}
        request = Message("", saga_id, ids | saga.example(random) | (fields or {}))
        if saga.items:
            item = random.choice(saga.items(request.body))
            planted = [_aimed_at(item, saga, fault) for fault in planted]
        with self._engine.begin() as db:
            for fault in planted:
                faults.switch_on(db, replace(fault, saga_id=saga_id))
            outbox.add(db, saga.entry.service, saga.entry.handle(db, request))
        return saga_id

    def rate(self) -> float:
        """Sagas a second."""
        with self._engine.begin() as db:
            return float(db.scalar(select(dials.c.value).where(dials.c.name == "rate")) or 0)

    def set_rate(self, rate: float) -> None:
        if not 0 <= rate <= HIGHEST_RATE:
            raise BadSwitch(f"The rate must be between 0 and {HIGHEST_RATE} sagas a second")
        with self._engine.begin() as db:
            insert_if_absent(db, dials, {"name": "rate", "value": rate})
            db.execute(dials.update().where(dials.c.name == "rate").values(value=rate))

    def faults(self) -> list[Fault]:
        with self._engine.begin() as db:
            return faults.switched_on(db)

    def switch_on(self, fault: Fault) -> None:
        _check(fault)
        with self._engine.begin() as db:
            faults.switch_on(db, fault)

    def switch_off(self, fault: Fault) -> None:
        _check(fault)
        with self._engine.begin() as db:
            faults.switch_off(db, fault)

    def switch_all_off(self) -> None:
        """The faults planted for single sagas too."""
        with self._engine.begin() as db:
            faults.switch_all_off(db)


def _aimed_at(item: str, saga: Saga, fault: Fault) -> Fault:
    """Narrow a fault to one item, if its step has items. Repeats do no harm, so they stay for all."""
    has_items = any(handler.each for handler in saga.handlers if handler.step == fault.step)
    if not has_items or fault.kind is Kind.DELIVER_TWICE:
        return fault
    return replace(fault, step=step_for_item(fault.step, item))


def _check(fault: Fault) -> None:
    if fault.service not in catalog.SERVICES:
        raise BadSwitch(f"No service is called {fault.service!r}. Choose from: {', '.join(catalog.SERVICES)}")
    if fault.kind not in (possible := catalog.faults_of(fault.service)):
        raise BadSwitch(f"{fault.service} has no fault '{fault.kind}'. Choose from: {', '.join(possible)}")
    if not 0 < fault.share <= 1:
        raise BadSwitch("The share must be above 0 and at most 1")
    if fault.kind in faults.KINDS_WITHOUT_SHARE and fault.share != 1:
        raise BadSwitch(f"The fault '{fault.kind}' takes no share: it is on for all sagas or for none")
    if not 0 < fault.seconds <= LONGEST_DELAY:
        raise BadSwitch(f"The delay must be above 0 and at most {LONGEST_DELAY} seconds")

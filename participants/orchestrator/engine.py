"""Keeps the orchestrations in a table.

A change of state, its line in the log and the record that it sends commit together. The engine holds
nothing in memory, not even a timer, so after a restart it simply goes on.
"""

import time
from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any

from sqlalchemy import JSON, Column, Connection, Engine, Float, Integer, Row, String, Table

from participants.chassis import dead_letters, faults, outbox
from participants.chassis.database import insert_if_absent, metadata
from participants.chassis.handlers import On, Reaction
from participants.chassis.messages import Fields, Message
from participants.chassis.saga import Saga
from participants.chassis.service import Service
from participants.orchestrator.machine import Orchestration
from participants.orchestrator.plan import COMPENSATION_COMPLETED, STEP_COMPLETED, STEP_FAILED, Plan

orchestrations = Table(
    "orchestrations",
    metadata,
    Column("saga_id", String, primary_key=True),
    Column("plan", String, nullable=False),
    Column("data", JSON, nullable=False),
    Column("results", JSON, nullable=False),
    Column("status", String, nullable=False),
    Column("position", Integer, nullable=False),
    Column("deadline", Float, index=True),
    Column("error", String),
)
changes = Table(
    "orchestration_changes",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("old", String, nullable=False),
    Column("new", String, nullable=False),
    Column("time", Float, nullable=False),
)


class Orchestrator:
    def __init__(self) -> None:
        self.service = Service("orchestrator", chore=lambda engine: self.enforce_deadlines(engine, time.time()))
        self._plans: dict[str, Plan] = {}

    def saga(self, plan: Plan, example: Callable[[Random], Fields]) -> Saga:
        """Take a plan on, and return it as a saga: the services' handlers and the orchestrator's own."""
        self._plans[plan.name] = plan
        topics = (STEP_COMPLETED, STEP_FAILED, COMPENSATION_COMPLETED)
        replies = [On(topic, step.name) for topic in topics for step in plan.steps]
        return Saga(
            plan.name,
            entry=Reaction(self.service, "begin", [], partial(self._begin, plan)),
            handlers=[
                *(handler for step in plan.steps for handler in step.handlers()),
                Reaction(self.service, "hear", replies, self._hear),
            ],
            dead_letter=dead_letters.wrapped,
            example=example,
            final_topics=[plan.completed_topic, plan.failed_topic],
        )

    def enforce_deadlines(self, engine: Engine, now: float) -> None:
        overdue = orchestrations.select().where(orchestrations.c.deadline < now).limit(100)
        with engine.begin() as db:
            if faults.is_down(db, self.service.name):
                return
            for row in db.execute(overdue.with_for_update(skip_locked=True)).all():
                outbox.add(db, self.service, _change(db, self._load(row), Orchestration.time_out))

    def _begin(self, plan: Plan, db: Connection, request: Message) -> list[Message]:
        orchestration = Orchestration(plan, request.saga_id, request.body, results={})
        if not insert_if_absent(db, orchestrations, _columns(orchestration)):
            return []
        return _change(db, orchestration, lambda it: it.begin(time.time()))

    def _hear(self, db: Connection, reply: Message) -> list[Message]:
        its_saga = orchestrations.select().where(orchestrations.c.saga_id == reply.saga_id)
        row = db.execute(its_saga.with_for_update()).first()
        sent = _change(db, self._load(row), lambda it: it.hear(reply, time.time())) if row else []
        if not sent:
            reply.log(f"ignored {reply.topic} of {reply.label}: no saga waits for it")
        return sent

    def _load(self, row: Row[Any]) -> Orchestration:
        return Orchestration(**{**row._asdict(), "plan": self._plans[row.plan]})


def _change(
    db: Connection, orchestration: Orchestration, move: Callable[[Orchestration], Message | None]
) -> list[Message]:
    old = str(orchestration)
    if (record := move(orchestration)) is None:
        return []
    saga_id, new = orchestration.saga_id, str(orchestration)
    db.execute(orchestrations.update().where(orchestrations.c.saga_id == saga_id), _columns(orchestration))
    db.execute(changes.insert().values(saga_id=saga_id, old=old, new=new, time=time.time()))
    record.log(f"{orchestration.plan.name} {old} → {new}")
    return [record]


def _columns(orchestration: Orchestration) -> Fields:
    return {**vars(orchestration), "plan": orchestration.plan.name}


orchestrator = Orchestrator()

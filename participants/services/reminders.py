"""Reminders: a nudge for each assigned task. Nothing follows this step, so it needs no undo."""

from datetime import UTC, datetime, timedelta

from msgspec import Struct
from sqlalchemy import Column, Connection, DateTime, String, Table

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message
from participants.chassis.service import Service

reminders = Table(
    "reminders",
    metadata,
    Column("reminder_id", String, primary_key=True),
    Column("saga_id", String, nullable=False),
    Column("task_id", String, nullable=False),
    Column("due_at", DateTime(timezone=True), nullable=False),
)

service = Service("reminders", refusal="The calendar is full")


class Task(Struct):
    task_id: str


def schedule(db: Connection, event: Message) -> Fields:
    reminder = {"reminder_id": new_id(), "task_id": event.read(Task).task_id}
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    db.execute(reminders.insert().values(saga_id=event.saga_id, due_at=tomorrow, **reminder))
    return reminder

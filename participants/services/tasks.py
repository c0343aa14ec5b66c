"""Tasks: owns the task, and so the outcome of `task_assignment`."""

from typing import Literal

from msgspec import Struct
from sqlalchemy import Column, Connection, String, Table

from participants.chassis.database import metadata
from participants.chassis.messages import Fields, Message
from participants.chassis.service import Service

tasks = Table(
    "tasks",
    metadata,
    Column("saga_id", String, primary_key=True),
    Column("task_id", String, nullable=False),
    Column("title", String, nullable=False),
    Column("status", String, nullable=False),
)

service = Service("tasks", outage="Deadlock detected on table tasks")


class NewTask(Struct):
    task_id: str
    title: str
    assignee_id: str
    priority: Literal["low", "normal", "high"] = "normal"


def create(db: Connection, request: Message) -> Fields:
    task = request.read(NewTask)
    db.execute(tasks.insert().values(saga_id=request.saga_id, task_id=task.task_id, title=task.title, status="pending"))
    return {"title": task.title, "assignee_id": task.assignee_id, "priority": task.priority}


def mark_failed(db: Connection, event: Message) -> None:
    """The task stays, so that its author can see what became of it."""
    _end(db, event, "failed")


def mark_completed(db: Connection, event: Message) -> list[Message]:
    _end(db, event, "completed")
    return []


def _end(db: Connection, event: Message, status: str) -> None:
    pending = (tasks.c.saga_id == event.saga_id) & (tasks.c.status == "pending")
    db.execute(tasks.update().where(pending).values(status=status))

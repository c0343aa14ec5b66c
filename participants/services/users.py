"""Users: who works on which task."""

from msgspec import Struct
from sqlalchemy import Boolean, Column, Connection, String, Table, select

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message, Refused
from participants.chassis.service import Service

users = Table(
    "users",
    metadata,
    Column("user_id", String, primary_key=True),
    Column("on_the_team", Boolean, nullable=False),
)
assignments = Table(
    "assignments",
    metadata,
    Column("assignment_id", String, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("task_id", String, nullable=False),
    Column("user_id", String, nullable=False),
    Column("status", String, nullable=False),
)

TEAM = [f"user-{number}" for number in range(450, 460)]

service = Service(
    "users",
    opening_rows={users: [{"user_id": user_id, "on_the_team": True} for user_id in TEAM]},
    refusal="User has too many open tasks",
    outage="Connection to users-db-2:5432 timed out",
)


class Task(Struct):
    task_id: str
    assignee_id: str


def assign(db: Connection, event: Message) -> Fields:
    task = event.read(Task)
    if not db.scalar(select(users.c.on_the_team).where(users.c.user_id == task.assignee_id)):
        raise Refused("User is not on this team")
    assignment = {"user_id": task.assignee_id, "assignment_id": new_id()}
    db.execute(
        assignments.insert().values(saga_id=event.saga_id, task_id=task.task_id, status="assigned", **assignment)
    )
    return assignment


def unassign(db: Connection, event: Message) -> None:
    db.execute(assignments.update().where(assignments.c.saga_id == event.saga_id).values(status="unassigned"))

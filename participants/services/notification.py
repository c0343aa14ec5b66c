"""Notification: a message cannot be unsent, so its undo is a second message that takes it back."""

from msgspec import Struct
from sqlalchemy import Column, Connection, String, Table, select

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message
from participants.chassis.service import Service

notices = Table(
    "notices",
    metadata,
    Column("notice_id", String, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("recipient", String, nullable=False),
    Column("subject", String, nullable=False),
)

service = Service("notification", refusal="Email service unavailable", outage="421 from the mail server")


class Assignment(Struct):
    user_id: str


class Order(Struct):
    customer_id: str


class Transfer(Struct):
    source_account: str


def notify_assignee(db: Connection, event: Message) -> Fields:
    notice_id = _send(db, event, event.read(Assignment).user_id, "You have a new task")
    return {"notification_id": notice_id, "channel": "email"}


def confirm_order(db: Connection, command: Message) -> Fields:
    return {"id": _send(db, command, command.read(Order).customer_id, "Your order is on its way")}


def send_cancellation_notice(db: Connection, command: Message) -> None:
    _take_back(db, command, "Your order was cancelled")


def confirm_transfer(db: Connection, command: Message) -> Fields:
    return {"id": _send(db, command, command.read(Transfer).source_account, "Your transfer was made")}


def send_failure_notice(db: Connection, command: Message) -> None:
    _take_back(db, command, "Your transfer failed")


def _take_back(db: Connection, command: Message, subject: str) -> None:
    told = select(notices.c.recipient).where(notices.c.saga_id == command.saga_id).distinct()
    for recipient in db.scalars(told).all():
        _send(db, command, recipient, subject)


def _send(db: Connection, cause: Message, recipient: str, subject: str) -> str:
    notice_id = new_id()
    db.execute(
        notices.insert().values(notice_id=notice_id, saga_id=cause.saga_id, recipient=recipient, subject=subject)
    )
    return notice_id

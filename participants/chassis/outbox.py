"""A database and Kafka cannot commit together, so a message is stored with its effect and sent later.

A row goes only once Kafka has confirmed it. A crash in between sends it twice, which every handler allows.
"""

import logging
from collections.abc import Collection, Iterable
from functools import partial

import msgspec
from confluent_kafka import KafkaError, KafkaException, Producer
from sqlalchemy import Column, Connection, Engine, Integer, LargeBinary, String, Table

from participants.chassis.database import metadata
from participants.chassis.messages import Message
from participants.chassis.service import Service

outbox = Table(
    "outbox",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("service", String, nullable=False),
    Column("message", LargeBinary, nullable=False),
    Column("error", String),  # Set where Kafka will never take the message. The row stays, for a person.
)

_BATCH = 500


def add(db: Connection, service: Service, messages: Iterable[Message]) -> None:
    for message in messages:
        db.execute(outbox.insert(), {"service": service.name, "message": msgspec.json.encode(message)})


def send(engine: Engine, producer: Producer, services: Collection[str]) -> None:
    """Send the oldest messages of these services. Several senders can share the work."""
    waiting = outbox.select().where(outbox.c.service.in_(services), outbox.c.error.is_(None))
    with engine.begin() as db:
        rows = db.execute(waiting.order_by(outbox.c.id).limit(_BATCH).with_for_update(skip_locked=True)).all()
        delivered: list[int] = []

        def settle(row_id: int, message: Message, error: KafkaError | None, _: object = None) -> None:
            if error is None:
                delivered.append(row_id)
                return
            message.log(f"not sent to {message.topic}: {error.str()}", logging.WARNING)
            if error.code() == KafkaError.MSG_SIZE_TOO_LARGE:
                db.execute(outbox.update().where(outbox.c.id == row_id).values(error=error.str()))

        for row in rows:
            message = msgspec.json.decode(row.message, type=Message)
            report = partial(settle, row.id, message)
            value = msgspec.json.encode(message.body)
            try:
                producer.produce(
                    message.topic, value, message.key, headers=[*message.headers.items()], on_delivery=report
                )
            except KafkaException as error:
                report(error.args[0])
        producer.flush()
        if delivered:
            db.execute(outbox.delete().where(outbox.c.id.in_(delivered)))

"""One try at one message: it is handled, put off for another try, or dead-lettered. It is never dropped."""

import logging
from typing import NamedTuple

import msgspec
from msgspec.structs import replace
from sqlalchemy import Engine

from participants.chassis import faults, outbox
from participants.chassis.faults import Kind
from participants.chassis.handlers import Handler
from participants.chassis.messages import Message, Refused
from participants.chassis.saga import Saga

BACKOFF = (1, 2, 4)

# A long countdown would outlast Redis's visibility timeout, and the task would be delivered again.
_LONGEST_WAIT = 4


class Delivery(msgspec.Struct, frozen=True):
    message: Message
    received_at: float
    failures: int = 0
    doubled: bool = False


class Again(NamedTuple):
    delivery: Delivery
    after: float


def attempt(engine: Engine, saga: Saga, handler: Handler, delivery: Delivery, now: float) -> list[Again]:
    """Returns what has to be queued before this delivery is acknowledged."""
    try:
        return _handle(engine, handler, delivery, now)
    except Refused as refusal:
        # A step answers its refusals itself. This one has no way to, and another try would not help.
        return _give_up(engine, saga, handler, delivery, str(refusal))
    except Exception as error:
        if delivery.failures >= len(BACKOFF):
            return _give_up(engine, saga, handler, delivery, str(error))
        wait = BACKOFF[delivery.failures]
        delivery.message.log(f"{handler.name} raised {error!r}; trying again in {wait} s", logging.WARNING)
        return [Again(replace(delivery, failures=delivery.failures + 1), wait)]


def _handle(engine: Engine, handler: Handler, delivery: Delivery, now: float) -> list[Again]:
    message = delivery.message
    with engine.begin() as db:
        striking = faults.striking(db, handler, message)
        if Kind.SLOW in striking and (wait := delivery.received_at + striking[Kind.SLOW].seconds - now) > 0:
            return [Again(delivery, min(wait, _LONGEST_WAIT))]
        if Kind.DELIVER_TWICE in striking and not delivery.doubled:
            return [Again(replace(delivery, doubled=True), 0)] * 2
        answers = faults.handle(db, handler, message, striking)
        outbox.add(db, handler.service, answers)
    message.log(f"{handler.name} took {message.topic} and announced {[answer.topic for answer in answers]}")
    return []


def _give_up(engine: Engine, saga: Saga, handler: Handler, delivery: Delivery, error: str) -> list[Again]:
    message = delivery.message
    try:
        with engine.begin() as db:
            outbox.add(db, handler.service, [saga.dead_letter(message, error)])
            faults.end_outage(db, handler, message)
    except Exception as outage:
        message.log(f"{handler.name} cannot store a dead letter: {outage!r}", logging.ERROR)
        return [Again(delivery, _LONGEST_WAIT)]
    message.log(f"{handler.name} dead-lettered {message.topic}: {error!r}", logging.ERROR)
    return []

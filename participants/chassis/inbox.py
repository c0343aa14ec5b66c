"""Which of a service's handlers a record is for."""

import logging
from collections.abc import Callable, Iterable, Mapping

import msgspec
from sqlalchemy import Engine

from participants.chassis import dead_letters, outbox
from participants.chassis.handlers import Handler, Step
from participants.chassis.messages import Fields, Message
from participants.chassis.saga import Saga
from participants.chassis.service import Service

Enqueue = Callable[[Saga, Handler, Message], None]

_DEEPEST = 50


class Inbox:
    def __init__(self, engine: Engine, service: Service, sagas: Iterable[Saga], enqueue: Enqueue) -> None:
        self.service = service
        self._engine = engine
        self._enqueue = enqueue
        self._routes = [
            (on, saga, handler)
            for saga in sagas
            for handler in saga.handlers
            if handler.service is service
            for on in handler.on
        ]
        self.topics = sorted({on.topic for on, _, _ in self._routes})
        self.step_topics = {on.topic for on, _, handler in self._routes if isinstance(handler, Step)}
        """Those whose records set off a step."""

    def accept(self, topic: str, key: str, value: bytes, headers: Mapping[str, str]) -> None:
        """When this returns, the record is queued, dead-lettered, or none of this service's business."""
        try:
            message = Message(topic, key, _parse(value), dict(headers))
        except (ValueError, RecursionError) as error:
            self._reject(dead_letters.unreadable(topic, key, value, f"Not a JSON object: {error}"))
            return
        takers = [(saga, handler) for on, saga, handler in self._routes if on.matches(message)]
        if not takers and "ce_type" in headers:
            return  # An event, on a topic that all share, for someone else.
        if not takers:
            self._reject(dead_letters.wrapped(message, f"Unknown step {message.label!r}"))
        elif not message.saga_id:
            self._reject(dead_letters.wrapped(message, "No usable saga_id"))
        else:
            for saga, handler in takers:
                self._enqueue(saga, handler, message)

    def _reject(self, letter: Message) -> None:
        with self._engine.begin() as db:
            outbox.add(db, self.service, [letter])
        letter.log(f"{self.service.name} dead-lettered a record: {letter.body['error']}", logging.ERROR)


def _parse(value: bytes) -> Fields:
    body = msgspec.json.decode(value, type=Fields)
    # What is nested almost too deeply to be read here could not be read again inside a task.
    if _depth(body) > _DEEPEST:
        raise ValueError(f"nested more than {_DEEPEST} levels deep")
    return body


def _depth(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0

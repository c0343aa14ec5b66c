"""Every handler as a Celery task, on the queue of its service."""

import time
from collections.abc import Iterable

import msgspec
from celery import Celery
from sqlalchemy import Engine

from participants.chassis.delivery import Delivery, attempt
from participants.chassis.handlers import Handler
from participants.chassis.messages import Message
from participants.chassis.saga import Saga

MEMORY_BROKER = "memory://localhost"

_REDIS_OPTIONS = {
    "global_keyprefix": "participants:",
    # The tasks of a killed worker go back to the queue after this long. The default is an hour.
    "visibility_timeout": 15,
    "unacked_restore_interval": 5,
    "unacked_restore_throttle": 1,
}


class Tasks:
    def __init__(self, engine: Engine, broker_url: str, sagas: Iterable[Saga]) -> None:
        self._engine = engine
        self.app = Celery("participants", set_as_current=False, fixups=[])
        handlers = [(saga, handler) for saga in sagas for handler in saga.handlers]
        services = sorted({handler.service.name for _, handler in handlers})
        in_memory = broker_url == MEMORY_BROKER
        self.app.conf.update(
            # Unlike `broker_url`, these two do not yield to a CELERY_BROKER_URL that is meant for others.
            broker_read_url=broker_url,
            broker_write_url=broker_url,
            broker_transport_options={"polling_interval": 0.05} if in_memory else _REDIS_OPTIONS,
            broker_connection_retry_on_startup=True,
            broker_connection_max_retries=None,
            task_queues={name: {"routing_key": name} for name in services},
            task_ignore_result=True,
            # A task is acknowledged after its transaction, so a worker that dies loses nothing.
            task_acks_late=True,
            task_reject_on_worker_lost=True,
            # The memory transport's loop sees acknowledgements late, and any limit would stall it.
            worker_prefetch_multiplier=0 if in_memory else 8,
        )
        for saga, handler in handlers:
            self._register(saga, handler)

    def enqueue(self, saga: Saga, handler: Handler, message: Message) -> None:
        self._send(saga, handler, Delivery(message, received_at=time.time()), after=0)

    def _register(self, saga: Saga, handler: Handler) -> None:
        def run(encoded: str) -> None:
            delivery = msgspec.json.decode(encoded, type=Delivery)
            for again in attempt(self._engine, saga, handler, delivery, time.time()):
                self._send(saga, handler, *again)

        self.app.task(run, name=_task_name(saga, handler), shared=False)

    def _send(self, saga: Saga, handler: Handler, delivery: Delivery, after: float) -> None:
        self.app.tasks[_task_name(saga, handler)].apply_async(
            [msgspec.json.encode(delivery).decode()],
            queue=handler.service.name,
            countdown=after or None,
            argsrepr=f"saga_id={delivery.message.saga_id}",  # Keeps payloads out of Celery's logs.
        )


def _task_name(saga: Saga, handler: Handler) -> str:
    return f"{saga.name}.{handler.name}"

"""The services on their real database, with lists for Kafka and Celery and a clock that tests move."""

import time
from dataclasses import dataclass

import msgspec

from harness.ground_truth import service_tables
from participants import catalog
from participants.chassis.delivery import Delivery, attempt
from participants.chassis.faults import Fault
from participants.chassis.handlers import Handler, Undo
from participants.chassis.inbox import Inbox
from participants.chassis.messages import Message
from participants.chassis.outbox import outbox
from participants.chassis.saga import Saga
from participants.controls import Controls
from participants.orchestrator.engine import orchestrator


@dataclass(eq=False)
class Task:
    due: float
    saga: Saga
    handler: Handler
    delivery: Delivery


class InProcessServices:
    """Runs the demo's services one task at a time, and keeps every record that they publish in `records`."""

    def __init__(self, engine):
        self.engine = engine
        self.controls = Controls(self.engine)
        self.controls.prepare_database()
        self.now = time.time()
        self.records = []
        self.undos_run = []
        self.queue = []
        self.random = None
        """Where set, the tasks that are due run in any order."""
        sagas = catalog.SAGAS.values()
        self._inboxes = [Inbox(self.engine, each, sagas, self._enqueue) for each in catalog.SERVICES.values()]

    def start(self, saga_type, **planted):
        """Start a saga and return its id. `planted` gives a step's name the faults that strike it."""
        saga = catalog.SAGAS[saga_type]
        services = {handler.step: handler.service.name for handler in saga.handlers}
        faults = [Fault(services[step], kind, step=step) for step, kinds in planted.items() for kind in kinds]
        return self.controls.start(saga, faults)

    def run(self, seconds=0):
        """Run until nothing is left to do now, and then through that many seconds."""
        self._drain()
        for _ in range(seconds):
            self.now += 1
            orchestrator.enforce_deadlines(self.engine, self.now)
            self._drain()

    def publish(self, message):
        self.records.append(message)
        self.publish_bytes(message.topic, msgspec.json.encode(message.body), message.headers)

    def publish_bytes(self, topic, value, headers=None):
        for inbox in self._inboxes:
            if topic in inbox.topics:
                inbox.accept(topic, "key", value, headers or {})

    def on(self, topic):
        return [record for record in self.records if topic in (record.topic, record.headers.get("ce_type"))]

    def read(self, book):
        with self.engine.begin() as db:
            found = book(db)
            return found if isinstance(found, dict) else list(found)

    def rows(self, table):
        return self.read(lambda db: db.execute(table.select()))

    def status(self, saga_id):
        return self.read(service_tables.statuses)[saga_id][1]

    def effects(self, saga_id):
        return self.read(service_tables.effects).get(saga_id, {})

    def imbalances(self):
        return self.read(service_tables.imbalances)

    def _enqueue(self, saga, handler, message):
        self.queue.append(Task(self.now, saga, handler, Delivery(message, self.now)))

    def _drain(self):
        while True:
            with self.engine.begin() as db:
                sent = sorted(db.execute(outbox.delete().returning(outbox.c.id, outbox.c.message)))
            for _, encoded in sent:
                self.publish(msgspec.json.decode(encoded, type=Message))
            due = [task for task in self.queue if task.due <= self.now]
            if not due and not sent:
                return
            if due:
                self._run_task(self.random.choice(due) if self.random else due[0])

    def _run_task(self, task):
        self.queue.remove(task)
        if isinstance(task.handler, Undo):
            self.undos_run.append(task.handler.step)
        for again in attempt(self.engine, task.saga, task.handler, task.delivery, self.now):
            self.queue.append(Task(self.now + again.after, task.saga, task.handler, again.delivery))

"""The services as a Celery worker: `celery -A participants.worker worker -Q payment,inventory`.

Each queue is a service, and without `-Q` the worker runs them all. Its children run the handlers and touch
only the database. The relays and the outbox's sender, which hold the Kafka clients, stay in the parent.
"""

from typing import Any

from celery import bootsteps, signals
from sqlalchemy.exc import OperationalError

from participants import catalog
from participants.chassis.loops import Loops
from participants.settings import Settings, SetupError
from participants.system import System

try:
    system = System(Settings.from_environment())
except SetupError as error:
    raise SystemExit(str(error)) from None

app = system.tasks.app


class RunLoops(bootsteps.StartStopStep):  # type: ignore[misc]
    requires = ("celery.worker.components:Pool",)
    loops: Loops | None = None

    def start(self, worker: Any) -> None:
        services = list(app.amqp.queues.consume_from)
        if unknown := set(services) - set(catalog.SERVICES):
            raise SystemExit(f"No service is called {min(unknown)}. Choose from: {', '.join(catalog.SERVICES)}")
        try:
            system.prepare()
        except (SetupError, OperationalError) as error:
            raise SystemExit(str(error)) from None
        self.loops = system.loops(services)
        self.loops.start()

    def stop(self, worker: Any) -> None:
        if self.loops:
            self.loops.stop()

    terminate = stop


def _leave_the_parents_connections_alone(**_: object) -> None:
    system.engine.dispose(close=False)


app.steps["worker"].add(RunLoops)
signals.worker_process_init.connect(_leave_the_parents_connections_alone)

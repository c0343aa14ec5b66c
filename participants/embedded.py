"""Every service inside this process: the same tasks, on threads and Celery's memory transport."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread

from celery.worker import state

from participants import catalog
from participants.system import System


@contextmanager
def running(system: System) -> Iterator[None]:
    """The queue is in memory, so the tasks that wait in it end with the process."""
    system.tasks.app.set_default()  # The pool's threads look a task up in the default app.
    worker = system.tasks.app.WorkController(
        pool="threads", concurrency=2, without_heartbeat=True, without_mingle=True, without_gossip=True
    )
    thread = Thread(target=worker.start, name="celery", daemon=True)
    loops = system.loops(catalog.SERVICES)
    thread.start()
    loops.start()
    try:
        yield
    finally:
        state.should_stop = 0  # What Celery's own handler of SIGTERM does: the exit code to stop with.
        loops.stop()
        thread.join(10)
        state.should_stop = None

"""Runs the participants and their traffic beside the monitor."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import Popen
from threading import Event, Thread

from participants import embedded, prefork
from participants.chassis.tasks import MEMORY_BROKER
from participants.controls import BadSwitch
from participants.settings import Settings, SetupError
from participants.system import System
from participants.traffic import Traffic
from saga_monitor.config.errors import InputError

_logger = logging.getLogger(__name__)


@contextmanager
def running(settings: Settings, log: Path, rate: float, seed: int | None) -> Iterator[None]:
    system = System(settings)
    try:
        system.prepare()
        system.controls.set_rate(rate)
    except (SetupError, BadSwitch) as error:
        raise InputError(str(error)) from None
    stopping = Event()
    traffic = Thread(target=Traffic(system.controls, seed=seed).run, args=[stopping], daemon=True)
    with ExitStack() as stack:
        if settings.broker_url == MEMORY_BROKER:
            stack.enter_context(embedded.running(system))
        else:
            for worker in stack.enter_context(prefork.running(settings, log)):
                Thread(target=_report_its_death, args=[worker, stopping, log], daemon=True).start()
        traffic.start()
        try:
            yield
        finally:
            stopping.set()
            traffic.join(5)


def _report_its_death(worker: "Popen[bytes]", stopping: Event, log: Path) -> None:
    while not stopping.wait(1):
        if (code := worker.poll()) is not None:
            _logger.error("A Celery worker ended with %d, so its sagas will get stuck. See %s", code, log)
            return

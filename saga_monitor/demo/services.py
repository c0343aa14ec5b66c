"""Runs the participants and their traffic beside the monitor."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event, Thread

from participants import embedded, prefork
from participants.chassis.tasks import MEMORY_BROKER
from participants.controls import BadSwitch
from participants.settings import Settings, SetupError
from participants.system import System
from participants.traffic import Traffic
from saga_monitor.config.errors import InputError


@contextmanager
def running(settings: Settings, log: Path, rate: float, seed: int | None) -> Iterator[None]:
    system = System(settings)
    try:
        system.prepare()
        system.controls.set_rate(rate)
    except (SetupError, BadSwitch) as error:
        raise InputError(str(error)) from None
    stopping = Event()
    traffic = Thread(target=Traffic(system.controls, seed=seed).run, args=[stopping], name="traffic", daemon=True)
    with embedded.running(system) if settings.broker_url == MEMORY_BROKER else prefork.running(settings, log):
        traffic.start()
        try:
            yield
        finally:
            stopping.set()
            traffic.join(5)

"""The faults. Each is a context manager that is entered when the harm is done, and left once it is undone."""

import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import NamedTuple

from harness.chaos.stage import Stage
from harness.chaos.traps import Point
from harness.servers import Server, wait_until

_TRAP_SECONDS = 120


class Fault(NamedTuple):
    name: str
    harm: Callable[[Stage, int], AbstractContextManager[None]]
    """Takes a number that chooses the victim, where there is a choice."""
    seconds: tuple[float, float]
    """The least and the most that it lasts."""


def _any_time(role: str, number: signal.Signals, stage: Stage, choice: int) -> AbstractContextManager[None]:
    return stage.supervisor.signalled([stage.roles[role][choice % len(stage.roles[role])]], number)


def _all(role: str, stage: Stage, _: int) -> AbstractContextManager[None]:
    return stage.supervisor.signalled(stage.roles[role], signal.SIGKILL)


def _trapped(role: str, number: signal.Signals, point: Point, stage: Stage, _: int) -> AbstractContextManager[None]:
    stage.traps.arm(point, number)
    pid = wait_until(lambda: stage.traps.caught(point), f"{role} to be {point}", timeout=_TRAP_SECONDS)
    return stage.supervisor.signalled(stage.supervisor.with_id(pid), number)


@contextmanager
def _restarted(name: str, end: str, stage: Stage, _: int) -> Iterator[None]:
    server: Server = getattr(stage, name)
    getattr(server, end)()
    yield
    server.start()


# Past the consumer group's session timeout, and past the time after which a send is looked into.
_PAST_SESSION, _PAST_CLAIM = (9, 12), (18, 20)
_MOMENT, _WHILE = (0.2, 2), (1, 5)


def _kill(role: str, point: Point | None = None) -> Fault:
    if point:
        return Fault(f"kill {role} {point}", partial(_trapped, role, signal.SIGKILL, point), _MOMENT)
    return Fault(f"kill {role}", partial(_any_time, role, signal.SIGKILL), _MOMENT)


def _freeze(role: str, point: Point | None = None, seconds: tuple[float, float] = _PAST_SESSION) -> Fault:
    if point:
        return Fault(f"freeze {role} {point}", partial(_trapped, role, signal.SIGSTOP, point), seconds)
    return Fault(f"freeze {role}", partial(_any_time, role, signal.SIGSTOP), seconds)


BY_TARGET = {
    "ingest": [
        _kill("ingest"),
        _kill("ingest", Point.BEFORE_COMMIT),
        _kill("ingest", Point.AFTER_COMMIT),
        Fault("kill every ingest", partial(_all, "ingest"), _WHILE),
        _freeze("ingest"),
        _freeze("ingest", Point.BEFORE_BATCH),
        _freeze("ingest", Point.BEFORE_COMMIT),
    ],
    "work": [
        _kill("work"),
        _kill("work", Point.BEFORE_PRODUCE),
        _kill("work", Point.AFTER_PRODUCE),
        Fault("kill every work", partial(_all, "work"), _WHILE),
        _freeze("work"),
        _freeze("work", Point.BEFORE_PRODUCE, _PAST_CLAIM),
    ],
    "web": [_kill("web"), _freeze("web")],
    "kafka": [
        Fault("kill Kafka", partial(_restarted, "kafka", "kill"), _MOMENT),
        Fault("restart Kafka", partial(_restarted, "kafka", "stop"), _MOMENT),
    ],
    "postgres": [
        Fault("crash PostgreSQL", partial(_restarted, "postgres", "kill"), _WHILE),
        Fault("restart PostgreSQL", partial(_restarted, "postgres", "stop"), _WHILE),
        Fault("fill the store's disk", lambda stage, _: stage.postgres.full(), (4, 8)),
    ],
    "redis": [
        Fault("kill Redis", partial(_restarted, "redis", "kill"), (1, 9)),
        Fault("restart Redis", partial(_restarted, "redis", "stop"), (1, 9)),
    ],
}
STOP_INGEST = {fault.name for target in ("ingest", "kafka", "postgres") for fault in BY_TARGET[target]}
BY_NAME = {fault.name: fault for faults in BY_TARGET.values() for fault in faults}

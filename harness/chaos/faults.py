"""Defines the faults. Each is a context manager that is entered once the fault is injected, and ends it on exit."""

import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import NamedTuple

from harness.chaos.environment import Environment
from harness.chaos.failpoints import Failpoint
from harness.chaos.stopped_consumer import consumer_stopped
from harness.servers import Server, wait_until

_FAILPOINT_TIMEOUT_SECONDS = 120


class Fault(NamedTuple):
    """One kind of fault, under the name that `--round` takes."""

    name: str
    inject: Callable[[Environment, int], AbstractContextManager[None]]
    """Its second argument is a number that chooses the victim, where there is a choice."""
    seconds: tuple[float, float]
    """The least and the most time that it lasts."""


def _signal_one(
    role: str, signal_number: signal.Signals, environment: Environment, choice: int
) -> AbstractContextManager[None]:
    """Signal one of a role's processes, wherever it happens to be."""
    processes = environment.roles[role]
    victim = processes[choice % len(processes)]
    return environment.supervisor.signalled([victim], signal_number)


def _kill_all(role: str, environment: Environment, _: int) -> AbstractContextManager[None]:
    return environment.supervisor.signalled(environment.roles[role], signal.SIGKILL)


def _signal_at_failpoint(
    role: str, signal_number: signal.Signals, point: Failpoint, environment: Environment, _: int
) -> AbstractContextManager[None]:
    """Arm a failpoint, and take over the process that reaches it and signals itself."""
    environment.failpoints.arm(point, signal_number)
    return _take_over(role, signal_number, point, environment)


def _take_over(
    role: str, signal_number: signal.Signals, point: Failpoint, environment: Environment
) -> AbstractContextManager[None]:
    pid = wait_until(
        lambda: environment.failpoints.caught(point), f"{role} to be {point}", timeout=_FAILPOINT_TIMEOUT_SECONDS
    )
    environment.failpoints.reached[point] += 1
    return environment.supervisor.signalled(environment.supervisor.with_pid(pid), signal_number)


def _change_definitions(point: Failpoint | None, environment: Environment, _: int) -> AbstractContextManager[None]:
    """Apply the next version, and kill the process that reaches this point of its rebuild. The rebuild runs on."""
    if point:
        environment.failpoints.arm(point, signal.SIGKILL)
    environment.definitions.apply_next()
    return _take_over("work", signal.SIGKILL, point, environment) if point else nullcontext()


@contextmanager
def _stop_consumer(environment: Environment, choice: int) -> Iterator[None]:
    with consumer_stopped(environment.bank, environment.apis[choice % len(environment.apis)]) as stop:
        environment.consumer_stops.append(stop)
        yield


@contextmanager
def _server_down(name: str, stop_method: str, environment: Environment, _: int) -> Iterator[None]:
    """Keep a server down during the block. `stop_method` is `kill` or `stop`."""
    server: Server = getattr(environment, name)
    getattr(server, stop_method)()
    yield
    server.start()


# Each duration is the least and the most seconds that a fault lasts.
_BRIEF = (0.2, 2)
_LONGER = (1, 5)
_DISK_FULL = (4, 8)
_BRIEF_OR_LONG = (1, 9)
# The operators try a bulk re-send within this time.
_PAST_BULK = (4, 6)
# This outlasts the consumer group's session timeout.
_PAST_SESSION = (9, 12)
# This outlasts the time after which a claimed outbox message is looked into.
_PAST_CLAIM = (18, 20)


def _kill(role: str, point: Failpoint | None = None) -> Fault:
    if point:
        return Fault(f"kill {role} {point}", partial(_signal_at_failpoint, role, signal.SIGKILL, point), _BRIEF)
    return Fault(f"kill {role}", partial(_signal_one, role, signal.SIGKILL), _BRIEF)


def _freeze(role: str, point: Failpoint | None = None, seconds: tuple[float, float] = _PAST_SESSION) -> Fault:
    if point:
        return Fault(f"freeze {role} {point}", partial(_signal_at_failpoint, role, signal.SIGSTOP, point), seconds)
    return Fault(f"freeze {role}", partial(_signal_one, role, signal.SIGSTOP), seconds)


BY_TARGET = {
    "ingest": [
        _kill("ingest"),
        _kill("ingest", Failpoint.BEFORE_COMMIT),
        _kill("ingest", Failpoint.AFTER_COMMIT),
        Fault("kill every ingest", partial(_kill_all, "ingest"), _LONGER),
        _freeze("ingest"),
        _freeze("ingest", Failpoint.BEFORE_BATCH),
        _freeze("ingest", Failpoint.BEFORE_COMMIT),
    ],
    "work": [
        _kill("work"),
        _kill("work", Failpoint.BEFORE_PRODUCE),
        _kill("work", Failpoint.AFTER_PRODUCE),
        Fault("kill every work", partial(_kill_all, "work"), _LONGER),
        _freeze("work"),
        _freeze("work", Failpoint.BEFORE_PRODUCE, _PAST_CLAIM),
    ],
    "web": [_kill("web"), _freeze("web")],
    "kafka": [
        Fault("kill Kafka", partial(_server_down, "kafka", "kill"), _BRIEF),
        Fault("restart Kafka", partial(_server_down, "kafka", "stop"), _BRIEF),
    ],
    "postgres": [
        Fault("crash PostgreSQL", partial(_server_down, "postgres", "kill"), _LONGER),
        Fault("restart PostgreSQL", partial(_server_down, "postgres", "stop"), _LONGER),
        Fault("fill the store's disk", lambda environment, _: environment.postgres.full(), _DISK_FULL),
    ],
    "redis": [
        Fault("kill Redis", partial(_server_down, "redis", "kill"), _BRIEF_OR_LONG),
        Fault("restart Redis", partial(_server_down, "redis", "stop"), _BRIEF_OR_LONG),
    ],
    "definitions": [
        Fault("change the definitions", partial(_change_definitions, None), _BRIEF),
        *(
            Fault(f"change the definitions, kill work {point}", partial(_change_definitions, point), _BRIEF)
            for point in (Failpoint.REMATCHING, Failpoint.REJUDGING)
        ),
    ],
    "bank": [Fault("stop the bank's consumer", _stop_consumer, _PAST_BULK)],
}
# While one of these lasts, ingest is not expected to go on.
STOP_INGEST = {fault.name for target in ("ingest", "kafka", "postgres") for fault in BY_TARGET[target]}
BY_NAME = {fault.name: fault for faults in BY_TARGET.values() for fault in faults}

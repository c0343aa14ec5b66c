"""What can befall one saga. A fate picks the faults to plant for it."""

from collections.abc import Callable
from random import Random

from participants.chassis.faults import Fault, Kind
from participants.chassis.handlers import Handler
from participants.chassis.saga import Saga

Fate = Callable[[Saga, Random], list[Fault]]


def strike(handler: Handler, kind: Kind, seconds: float = Fault.seconds) -> Fault:
    return Fault(handler.service.name, kind, step=handler.step, seconds=seconds)


def smooth(saga: Saga, random: Random) -> list[Fault]:
    return []


def refused(saga: Saga, random: Random) -> list[Fault]:
    return [strike(random.choice(saga.steps), Kind.REFUSE)]


def delayed(saga: Saga, random: Random) -> list[Fault]:
    """Not for long enough to be stuck."""
    return [strike(random.choice(saga.steps), Kind.SLOW, seconds=random.uniform(1, 6))]


def hangs(saga: Saga, random: Random) -> list[Fault]:
    """Stuck for a while. Then the step answers after all, or an orchestrator gives up on it."""
    return [strike(random.choice(saga.steps), Kind.SLOW)]


def reply_lost(saga: Saga, random: Random) -> list[Fault]:
    """An orchestrator undoes the step. A choreography is stuck until someone steps in."""
    return [strike(random.choice(saga.steps), Kind.LOSE_REPLY)]


def repeated(saga: Saga, random: Random) -> list[Fault]:
    twice = [strike(handler, Kind.DELIVER_TWICE) for handler in saga.handlers]
    return twice + random.choice([smooth, refused])(saga, random)


def dead_lettered(saga: Saga, random: Random) -> list[Fault]:
    """The last step is refused, and one compensation fails until it has been dead-lettered."""
    last = saga.steps[-1]
    undo = random.choice([undo for undo in saga.undos if undo.step != last.step])
    return [strike(last, Kind.REFUSE), strike(undo, Kind.COMPENSATION_FAILS)]

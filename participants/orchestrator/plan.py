"""An orchestrated saga as a list of steps, and the records by which it talks to the services."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from participants.chassis.handlers import Handler, On, Rule, Step, Undo, UndoRule
from participants.chassis.messages import Fields, Message
from participants.chassis.service import Service

STEP_COMPLETED = "SagaStepCompleted"
STEP_FAILED = "SagaStepFailed"
COMPENSATION_COMPLETED = "SagaCompensationCompleted"


class Do(NamedTuple):
    """A command's topic, and the rule by which the service carries it out."""

    topic: str
    rule: Rule


class Compensate(NamedTuple):
    topic: str
    rule: UndoRule


@dataclass(frozen=True)
class PlannedStep:
    name: str
    service: Service
    do: Do
    compensate: Compensate
    timeout: float

    def handlers(self) -> list[Handler]:
        """The service's side. Two commands may share a topic, so each is known by its step's name too."""
        command, compensation = On(self.do.topic, self.name), On(self.compensate.topic, self.name)
        return [
            Step(self.service, self.name, [command], self.do.rule, _completed, _failed),
            Undo(self.service, self.name, [compensation], self.compensate.rule, _compensated),
        ]


@dataclass(frozen=True)
class Plan:
    name: str
    steps: Sequence[PlannedStep]
    completed_topic: str
    failed_topic: str


def _completed(command: Message, result: Fields) -> Message:
    return _reply(STEP_COMPLETED, command, {"result": result})


def _failed(command: Message, refusal: Fields) -> Message:
    return _reply(STEP_FAILED, command, {"error": refusal["reason"]})


def _compensated(command: Message, _: Fields) -> Message:
    return _reply(COMPENSATION_COMPLETED, command, {})


def _reply(topic: str, command: Message, fields: Fields) -> Message:
    return Message(topic, command.saga_id, {**command.ids, "step_name": command.label, **fields})

"""The orchestrator's rules, with no database and no clock. Each change sends exactly one record.

running 0 ──▶ running 1 ──▶ … ──▶ completed
                 │ refused: undo from the step before
                 │ timed out: undo from this step, since it may yet succeed
                 ▼
failed ◀── … ◀── compensating 0 ◀── compensating 1
"""

from dataclasses import dataclass
from enum import StrEnum

from participants.chassis.messages import Fields, Message
from participants.orchestrator.plan import COMPENSATION_COMPLETED, STEP_COMPLETED, STEP_FAILED, Plan


class Status(StrEnum):
    NEW = "new"
    RUNNING = "running"
    COMPENSATING = "compensating"
    COMPLETED = "completed"
    FAILED = "failed"


@dataclass
class Orchestration:
    plan: Plan
    saga_id: str
    data: Fields
    """The request, with the saga's ids. Every command carries it."""
    results: dict[str, Fields]
    status: str = Status.NEW
    position: int = 0
    """The step whose answer is awaited."""
    deadline: float | None = None
    error: str | None = None

    def __str__(self) -> str:
        waiting = self.status in (Status.RUNNING, Status.COMPENSATING)
        return f"{self.status} {self.plan.steps[self.position].name}" if waiting else self.status

    def begin(self, now: float) -> Message:
        return self._run(0, now)

    def hear(self, reply: Message, now: float) -> Message | None:
        """None for a reply that is not the awaited one: a repeat, or an answer after its timeout."""
        if reply.label != self.plan.steps[self.position].name:
            return None
        if (self.status, reply.topic) == (Status.RUNNING, STEP_COMPLETED):
            self.results[reply.label] = reply.body.get("result", {})
            return self._run(self.position + 1, now)
        if (self.status, reply.topic) == (Status.RUNNING, STEP_FAILED):
            self.error = str(reply.body.get("error", "Refused"))
            return self._compensate(self.position - 1)
        if (self.status, reply.topic) == (Status.COMPENSATING, COMPENSATION_COMPLETED):
            return self._compensate(self.position - 1)
        return None

    def time_out(self) -> Message:
        step = self.plan.steps[self.position]
        self.error = f"{step.name} did not answer within {step.timeout:g} s"
        return self._compensate(self.position)

    def _run(self, position: int, now: float) -> Message:
        if position == len(self.plan.steps):
            self.status, self.deadline = Status.COMPLETED, None
            return self._record(self.plan.completed_topic)
        step = self.plan.steps[position]
        self.status, self.position, self.deadline = Status.RUNNING, position, now + step.timeout
        return self._record(step.do.topic, step_name=step.name)

    def _compensate(self, position: int) -> Message:
        # A compensation has no deadline: there is nothing to fall back on. It waits, for a person if need be.
        self.deadline = None
        if position < 0:
            self.status = Status.FAILED
            return self._record(self.plan.failed_topic, error=self.error)
        step = self.plan.steps[position]
        self.status, self.position = Status.COMPENSATING, position
        return self._record(step.compensate.topic, step_name=step.name, original_result=self.results.get(step.name))

    def _record(self, topic: str, **fields: object) -> Message:
        return Message(topic, self.saga_id, {**self.data, **fields})

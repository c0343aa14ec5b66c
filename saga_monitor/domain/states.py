"""The states of everything that the monitor tracks. Each value is what the store holds and the API returns.

`docs/concepts.md` draws the transitions of a saga and of a dead letter.
"""

from enum import StrEnum


class SagaState(StrEnum):
    """Where a saga stands. It follows from the saga's records, except for `RESOLVED`."""

    STARTED = "started"
    """Only its first step has been heard from."""
    PENDING = "pending"
    """It is past its first step and going forward."""
    COMPENSATING = "compensating"
    """A step failed, and the rollback has not finished."""
    COMPLETED = "completed"
    FAILED = "failed"
    """The rollback has finished."""
    RESOLVED = "resolved"
    """An operator closed it by hand."""


class Resolution(StrEnum):
    """What an operator says came of a saga that they resolve."""

    COMPLETED = "completed"
    ROLLED_BACK = "rolled_back"
    UNKNOWN = "unknown"
    """It counts for neither side of the success rate."""


class StepStatus(StrEnum):
    """Where one step of a saga stands."""

    PENDING = "pending"
    """Nothing has been heard of it."""
    EXECUTING = "executing"
    """Its command was seen, and no reply yet."""
    COMPLETED = "completed"
    FAILED = "failed"
    COMPENSATING = "compensating"
    """Its compensation was requested, and has not been confirmed."""
    COMPENSATED = "compensated"
    SKIPPED = "skipped"
    """It is optional or in a branch that was not taken, and the saga went past it."""


class LetterStatus(StrEnum):
    """Where a dead letter stands. `services.unit_of_work.letter_transitions` has every change of it."""

    OPEN = "open"
    """It waits for a person or a policy. A retry that is dead-lettered again comes back here."""
    RETRYING = "retrying"
    """A retry is queued or sent, and the step has not answered yet."""
    UNCONFIRMED = "unconfirmed"
    """Kafka may have the retry, and nothing is known of the result."""
    POISONED = "poisoned"
    """Its automatic retries are used up."""
    RECOVERED = "recovered"
    """Closed, because its step answered. The letter's `Answer` says how: a failure closes it too."""
    RESOLVED = "resolved"
    """Closed by an operator."""


class Answer(StrEnum):
    """The signal with which a step answered a dead letter."""

    COMPLETED = "completed"
    FAILED = "failed"
    """The service handled the record and refused it. That closes the letter, but is no recovery."""
    COMPENSATED = "compensated"


class OutboxState(StrEnum):
    """Where a message in the outbox stands. `services.outbox.delivery` has every change of it."""

    QUEUED = "queued"
    SENDING = "sending"
    """A dispatcher has claimed it. This is stored before the send, so a crash leaves a doubt and never a repeat."""
    SENT = "sent"
    """Kafka has it."""
    FAILED = "failed"
    """Kafka certainly does not have it."""
    CANCELLED = "cancelled"
    """It was called off before it was sent."""
    UNKNOWN = "unknown"
    """Kafka may have it, so it is never sent again."""


class BulkStatus(StrEnum):
    """Where a bulk retry stands."""

    RUNNING = "running"
    PAUSED = "paused"
    """An operator paused it. It keeps its letters."""
    HALTED = "halted"
    """It stopped itself, because its retries were failing. Its unsent letters are free again."""
    CANCELLED = "cancelled"
    DONE = "done"


class BulkItemState(StrEnum):
    """Where one letter of a bulk retry stands."""

    WAITING = "waiting"
    """Its turn has not come."""
    IN_FLIGHT = "awaiting"
    """Its retry is queued or sent, and has no outcome yet."""
    RELEASED = "left"
    """The bulk halted or was cancelled before its turn, so other retries may take the letter."""
    RECOVERED = "recovered"
    STEP_FAILED = "step_failed"
    """Its step answered with its `failed` signal."""
    FAILED_AGAIN = "failed_again"
    UNCONFIRMED = "unconfirmed"
    SKIPPED = "skipped"

"""The rules of a bulk retry or re-send: when it halts, and how far it may run ahead of the answers."""

from enum import StrEnum
from math import comb

from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.times import SECOND, Micros


class BulkKind(StrEnum):
    """What a bulk action sends again. The properties are its words in sentences and addresses."""

    RETRY = "retry"
    """Each item is a dead letter."""
    RESEND = "resend"
    """Each item is a record that a stuck saga waits on."""

    @property
    def label(self) -> str:
        return "bulk retry" if self == BulkKind.RETRY else "bulk re-send"

    @property
    def collection(self) -> str:
        """The first part of its address, and of its target in the audit log."""
        return "bulk-retries" if self == BulkKind.RETRY else "bulk-resends"

    @property
    def selects(self) -> str:
        """What an operator chooses for it."""
        return "letter" if self == BulkKind.RETRY else "saga"

    @property
    def sends(self) -> str:
        """What it counts and sends."""
        return "letter" if self == BulkKind.RETRY else "record"


DEFAULT_RATE = 20.0
"""Records a second."""
SLOWEST_RATE = 0.001
FASTEST_RATE = 100_000.0
DEFAULT_CANARY = 3

SKIPS: dict[str, str] = {
    SkipReason.CLOSED.value: "Answered or resolved before its turn",
    SkipReason.UNDER_WAY.value: "A retry of it was under way",
    SkipReason.OTHER_BULK.value: "In another bulk retry",
    SkipReason.UNSAFE.value: "Unsafe: only a forced retry sends it",
    SkipReason.NO_DESTINATION.value: "Its topic is not known",
    SkipReason.NOT_FOLLOWED.value: "Its saga's definition is gone",
    SkipReason.INCOMPLETE.value: "A record of its saga could not be stored",
    SkipReason.REFUSED.value: "Its destination is missing, or refused it",
}
"""What the pages say for each reason to skip a letter."""

RESEND_SKIPS: dict[str, str] = {
    SkipReason.CLOSED.value: "It has ended",
    SkipReason.NOT_STUCK.value: "It is not stuck",
    SkipReason.MOVED_ON.value: "It has changed since the preview",
    SkipReason.DEAD_LETTER.value: "It has a dead letter: retry that instead",
    SkipReason.UNDER_WAY.value: "A re-send for it was under way",
    SkipReason.OTHER_BULK.value: "In another bulk re-send",
    SkipReason.UNSAFE.value: "Unsafe: only a forced re-send from its own page sends it",
    SkipReason.ROLLING_BACK.value: "It is rolling back, and waits only for a step that goes forward",
    SkipReason.SHARED_EVENT.value: "It waits on an event that would set off another step a second time",
    SkipReason.SAME_RECORD.value: "Its record is sent once, for another saga that shares it",
    SkipReason.NO_RECORD.value: "The monitor holds no record that it waits on",
    SkipReason.NOT_FOLLOWED.value: "Its definition is gone",
    SkipReason.INCOMPLETE.value: "One of its records could not be stored",
    SkipReason.REFUSED.value: "Its destination is missing, or refused it",
}
"""What the pages say for each reason to skip a saga."""

# A bulk retry is judged by its latest outcomes alone, so that a good start cannot hide a new outage.
_WINDOW = 50
# Any large group has a few letters that fail for reasons of their own, and those must not halt the rest.
_MIN_FAILURES = 5
_MAX_FAILURE_SHARE = 0.2
_FAILED = "x"
_STEP_FAILED = "f"
_PASSED = "."

# Some payments are always declined, so a step's failures halt a bulk retry only when they are well above its usual
# share, and too many for chance. A long bulk retry is judged thousands of times, which is why the odds are so low.
_STEP_FAILURE_MARGIN = 0.2
_STEP_FAILURE_ODDS = 1e-4
# A step with little history may still fail now and then. One that mostly fails is in an outage, and that is not usual.
_MIN_USUAL_SHARE = 0.05
_MAX_USUAL_SHARE = 0.5

# A healthy service answers well within these, so they slow no ordinary bulk retry down.
_MIN_IN_FLIGHT = 50
_MIN_IN_FLIGHT_TIME = 10 * SECOND
_CANARY_TIME_FACTOR = 3


def with_outcome(recent: str, *, failed: bool, step_failed: bool = False) -> str:
    """Add one outcome to the latest ones. They are stored as text, a character for each.

    `failed` means that the letter was dead-lettered again or never answered, and `step_failed` that its step answered
    with a failure.
    """
    if step_failed:
        return (recent + _STEP_FAILED)[-_WINDOW:]
    return (recent + (_FAILED if failed else _PASSED))[-_WINDOW:]


def count_failures(recent: str) -> int:
    """Count the latest letters that were dead-lettered again or never answered."""
    return recent.count(_FAILED)


def too_many_failed(recent: str) -> bool:
    """Whether the latest outcomes are bad enough to halt the bulk retry."""
    failures = count_failures(recent)
    return failures >= _MIN_FAILURES and failures > _MAX_FAILURE_SHARE * len(recent)


def count_step_failures(recent: str) -> int:
    """Count the latest letters whose step answered with a failure."""
    return recent.count(_STEP_FAILED)


def too_many_steps_failed(recent: str, usual_share: float) -> bool:
    """Whether the latest letters' steps have failed so much more often than usual that the bulk retry must halt."""
    failures = count_step_failures(recent)
    total = len(recent)
    usual = min(max(usual_share, _MIN_USUAL_SHARE), _MAX_USUAL_SHARE)
    if failures < _MIN_FAILURES or failures <= (usual + _STEP_FAILURE_MARGIN) * total:
        return False
    # The binomial distribution's tail: the odds of at least this many failures at the usual share.
    odds = sum(
        comb(total, count) * usual**count * (1 - usual) ** (total - count) for count in range(failures, total + 1)
    )
    return odds < _STEP_FAILURE_ODDS


def most_unanswered(rate: float, slowest_canary: Micros) -> int:
    """Give the number of letters that may be sent and not yet answered.

    Silence shows only after the step's timeout. With no limit, every letter could have gone by then to a service that
    is down.
    """
    in_flight_time = max(_MIN_IN_FLIGHT_TIME, _CANARY_TIME_FACTOR * slowest_canary)
    return max(_MIN_IN_FLIGHT, round(rate * in_flight_time / SECOND))

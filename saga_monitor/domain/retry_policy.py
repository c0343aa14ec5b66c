"""The retry policy: may a record be sent again, with what risks, and what came of it.

Single, bulk, automatic and edited retries and re-sends all call `assess`: once when they are requested, and again just
before they are sent. `send_facts` and `resend_facts` in `services.outbox` read the facts from the store.

A *refusal* stops a send, whoever asks. A *risk* stops it unless an operator accepts that risk and gives a reason.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from msgspec.structs import replace

from saga_monitor.domain.arrivals import NO_ARRIVALS, SinceSend, arrived
from saga_monitor.domain.consumer_groups import Consumption, ReadStatus
from saga_monitor.domain.definition import Definition, LetterSource
from saga_monitor.domain.item_signals import signals_of_items
from saga_monitor.domain.items import Items, overlap
from saga_monitor.domain.letters import CLOSED_STATUSES, answer_since, answer_slots, answers_by_arrival
from saga_monitor.domain.outages import NO_OUTAGES, Outages
from saga_monitor.domain.shape import ENDED_STATES, OPEN_STATES
from saga_monitor.domain.states import Answer, LetterStatus, OutboxState, SagaState, StepStatus
from saga_monitor.domain.summary import BlockedStep, SignalTimes
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict

READ_ONLY = "This monitor is read-only: it sends nothing to Kafka."
NO_DESTINATION = (
    "The original's topic is not known, so there is nowhere to send it. "
    "Its record may still arrive; or name a topic with retry_to in the definition."
)
_RETIRED = "its saga type was retired while it waited, so no answer could be seen."


class Risk(StrEnum):
    """A way in which a send could do harm. Each has a sentence in `RISK_EXPLANATIONS` and a rule in `_RISK_RULES`."""

    ANSWERED = "answered"
    ENDED = "ended"
    ROLLING_BACK = "rolling_back"
    UNCONFIRMED = "unconfirmed"
    IMPORTED = "imported"
    UNPLACED = "unplaced"
    SIBLING = "sibling"
    RESENT = "resent"
    REPURPOSED = "repurposed"
    DONE_BY_HAND = "done_by_hand"
    NOT_CONSUMED = "not_consumed"
    ALTERED = "altered"
    NOT_TIMED_OUT = "not_timed_out"
    LATER_RUN = "later_run"
    REPEATED = "repeated"
    OUT_OF_ORDER = "out_of_order"


RISK_EXPLANATIONS = {
    Risk.ANSWERED: "Its step has answered already, so the work may be done twice.",
    Risk.ENDED: "The saga has ended.",
    Risk.ROLLING_BACK: "It would drive the saga forward, but the saga is rolling back.",
    Risk.UNCONFIRMED: "It was sent again before and nothing is known of the result, so the work may be done already.",
    Risk.IMPORTED: "It was imported from a dump, so this cluster may never have seen it.",
    Risk.UNPLACED: (
        "The letter's step cannot be checked: it matches more than one saga, its saga has not been read yet, or a "
        "change of definition has parted it from its saga."
    ),
    Risk.SIBLING: "Another letter of the same step was retried and has no answer yet.",
    Risk.RESENT: "Its step's record was re-sent while the saga was stuck, and that copy may yet be handled.",
    Risk.REPURPOSED: "After this edit the record no longer matches the step and signal that failed.",
    Risk.DONE_BY_HAND: "A dead letter of this step was resolved, so someone may have done the work by hand.",
    Risk.NOT_CONSUMED: "A copy of this record still waits unread in Kafka, so the service would get it twice.",
    Risk.ALTERED: (
        "The monitor does not hold the original record, and the dead letter's copy is not what the service got."
    ),
    Risk.NOT_TIMED_OUT: (
        "The saga is stuck by its deadline or at another step, but this step's own timeout has not passed. Its service "
        "may be at work."
    ),
    Risk.LATER_RUN: (
        "A later run has begun under the same id. The services may take the record for that run's. If both runs "
        "wait for their answer, it counts for the later one."
    ),
    Risk.REPEATED: "The record's own sender has sent it again, and the service still has time to answer that copy.",
    Risk.OUT_OF_ORDER: (
        "Its step has a failure that is stamped before this record and may yet be its answer, since a producer's clock "
        "may run behind."
    ),
}

PASSING_RISKS = frozenset({Risk.NOT_CONSUMED, Risk.REPEATED})
"""The risks that end by themselves, so that an automatic retry only has to wait."""


class SkipReason(StrEnum):
    """Why a letter or a saga is left out where nobody can force its send. Of several, the first is given."""

    OTHER_BULK = "other_bulk"
    CLOSED = "closed"
    UNDER_WAY = "under_way"
    NOT_FOLLOWED = "not_followed"
    INCOMPLETE = "incomplete"
    UNSAFE = "unsafe"
    NO_DESTINATION = "nowhere"
    REFUSED = "refused"
    """The destination is missing or refused the record. Only trying to send shows this."""

    # Only a bulk re-send has the rest.
    NOT_STUCK = "not_stuck"
    DEAD_LETTER = "dead_letter"
    MOVED_ON = "moved_on"
    ROLLING_BACK = "rolling_back"
    NO_RECORD = "no_record"
    SHARED_EVENT = "shared_event"
    SAME_RECORD = "same_record"
    """Its record belongs to another saga too, for which the same bulk re-send sends it."""


class SendOutcome(StrEnum):
    """What came of one retry or re-send."""

    RETRYING = "retrying"
    """It is queued, or Kafka has it and the step still has time to answer."""
    RECOVERED = "recovered"
    STEP_FAILED = "step_failed"
    """The step answered with its `failed` signal or, for a compensation, with `compensation_failed`."""
    FAILED_AGAIN = "failed_again"
    """It was dead-lettered."""
    UNCONFIRMED = "unconfirmed"
    NOT_SENT = "not_sent"
    SENT = "sent"
    """Kafka took it, and no more is known: it is a copy for a poison topic, or retention has removed its saga."""


@dataclass(frozen=True)
class AwaitedStep:
    """The step of a saga that a send is meant to move on."""

    definition: Definition
    verdict: Verdict | None
    """None while the saga has no signal."""
    blocked: BlockedStep

    @classmethod
    def without_letter(
        cls, definition: Definition, verdict: Verdict | None, step: str, *, undoing: bool, items: Items = ()
    ) -> Self:
        """Describe the step of a re-send, which waits for the same answer as a letter of that step would."""
        blocked = BlockedStep(
            attempts=0,
            first_attempt=0,
            last_attempt=0,
            signal="",
            step=step,
            undoing=undoing,
            awaits_original=False,
            claimed=True,
            items=items,
        )
        return cls(definition, verdict, blocked)

    @property
    def expects_answer(self) -> bool:
        """Whether the definition declares a signal that would confirm the send."""
        return bool(answer_slots(self.definition, self.blocked))

    @property
    def timeout(self) -> Micros:
        """How long a send may go unanswered."""
        return answer_timeout(self.definition, self.blocked)


@dataclass(frozen=True, kw_only=True)
class SendFacts:
    """All that the policy knows of one send. The defaults describe a harmless one."""

    step: AwaitedStep | None
    """None for an orphan letter, and for a re-send whose saga has been removed."""
    letter_status: LetterStatus | None
    """None for a re-send, which has no dead letter."""
    answer: str = ""
    """The letter's `Answer`, if it has one."""

    read_only: bool = False
    followed: bool = True
    """The saga's definition is still active, so an answer could be seen."""
    has_record: bool = True
    """There is a record to send, and a topic to send it to."""
    under_way: bool = False
    """Another send for the same letter, or another re-send for the same step, has not finished."""
    other_bulk: int | None = None
    """The id of a bulk action that holds the letter or the record, unless this send belongs to it."""
    stuck: bool = True
    """For a re-send: the saga was stuck when the re-send was requested."""
    open_letters: int = 0
    """For a re-send: the saga's dead letters that are not closed, less those of the step's other items."""
    item: str = ""
    """For a re-send: the item that it is for. Its record may concern more, which `step` names."""
    timed_out: bool = True
    """For a re-send: the step's own timeout has passed, and not only its type's `deadline` or another step's."""
    superseded: bool = False
    """For a re-send that was asked for earlier: the step now waits on another record than the one that was seen."""
    shared_event: bool = False
    """For a bulk re-send: the record is an event that also sets off another step, which has got it already."""
    has_later_run: bool = False

    unconfirmed: bool = False
    """An earlier send of the same record has no known result."""
    imported: bool = False
    """The record came from a dump, and not from the cluster."""
    unplaced: bool = False
    """The letter's saga cannot be told: several may claim it, or a rebuild has taken it from its saga."""
    sibling_retried: bool = False
    """A retry of another letter of the same step is ahead of this one, and has no answer."""
    resent: bool = False
    """Kafka may have a re-send for the letter's step, and that copy has not been dead-lettered."""
    repeated: bool = False
    """The record's own sender has sent it again since it failed, and the step's timeout for that copy is running."""
    repurposed: bool = False
    """An edit has made the record another signal than the one that failed, or none."""
    done_by_hand: bool = False
    """A letter of the same step was resolved. It may be this one, if it has been dead-lettered again since."""
    altered: bool = False
    """The original is not stored, and the letter's copy is visibly not what the service got."""
    other_copies: ReadStatus | None = None
    """Whether the record's copies in Kafka have been read, leaving out those that were dead-lettered. None if none."""
    lacks_record: bool = False
    """A record of the saga could not be stored, and it may be the answer."""
    is_own_send: bool = False
    """For a re-send: the record's latest copy is one that the monitor sent."""

    @property
    def expects_answer(self) -> bool:
        """Whether any signal would confirm the send."""
        return self.step is not None and self.step.expects_answer


@dataclass(frozen=True)
class Refusal:
    """A reason why a send is not possible, whoever forces it."""

    message: str
    """For the person who asks."""
    skip_reason: SkipReason | None = None
    """How a bulk retry counts it. None where it says nothing about one item of a bulk."""
    late_cause: str = ""
    """Follows "Not sent:" where this arose while the send was queued. By default the message does."""


@dataclass(frozen=True)
class Assessment:
    """The policy's answer about one send."""

    refusals: tuple[Refusal, ...]
    risks: tuple[Risk, ...]
    other_copies: ReadStatus | None = None

    @property
    def caution(self) -> str:
        """What the monitor could not check, which a person should hear before the send. Empty if nothing."""
        if self.other_copies is None or self.other_copies.consumption != Consumption.UNKNOWN:
            return ""
        return (
            f"An earlier copy may still be unread, and the service would then get it twice. {self.other_copies.detail}"
        )

    def explain(self, risk: Risk) -> str:
        """Say what a risk means for this send."""
        if risk == Risk.NOT_CONSUMED and self.other_copies:
            return f"{RISK_EXPLANATIONS[risk]} {self.other_copies.detail}"
        return RISK_EXPLANATIONS[risk]

    @property
    def refusal(self) -> str:
        """The message of the first refusal, or '' where there is none."""
        return self.refusals[0].message if self.refusals else ""

    @property
    def skip_reason(self) -> SkipReason | None:
        """Why a send that nobody can force must leave the letter or the saga out."""
        reasons = {refusal.skip_reason for refusal in self.refusals}
        if self.risks:
            reasons.add(SkipReason.UNSAFE)
        return next((reason for reason in SkipReason if reason in reasons), None)

    def unaccepted(self, accepted: Collection[str]) -> list[Risk]:
        """The risks that an operator who accepted these has not agreed to."""
        return [risk for risk in self.risks if risk not in accepted]

    def cause_to_cancel(self, accepted: Collection[str]) -> str:
        """Why a queued send must be called off, or '' where it may go."""
        if self.refusals:
            return self.refusals[0].late_cause or self.refusal
        if new_risks := self.unaccepted(accepted):
            return f"the retry became unsafe while it waited. {' '.join(map(self.explain, new_risks))}"
        return ""


def assess(facts: SendFacts) -> Assessment:
    """Decide whether a record may be sent again, and with what risks."""
    if facts.letter_status is not None:
        refusals = _retry_refusals(facts, facts.letter_status)
    elif unwanted := _why_unwanted(facts):
        skip_reason, cause = unwanted
        return Assessment((Refusal(f"Nothing can be re-sent: {cause}", skip_reason, cause),), ())
    else:
        refusals = _resend_refusals(facts)
    risks = [risk for risk in Risk if _RISK_RULES[risk](facts)]
    return Assessment(tuple(refusals), tuple(risks), facts.other_copies)


# Refusals


def already_closed(status: str, answer: str) -> str:
    """Say why a closed letter takes no further action."""
    if closed_by_failure(status, answer):
        return "This letter is closed already: its step answered with a failure."
    return f"This letter is {status} already."


def closed_by_failure(status: str, answer: str) -> bool:
    """Whether a letter was closed by its step's failure, which is no recovery."""
    return status == LetterStatus.RECOVERED and answer == Answer.FAILED


_LACKS_RECORD = Refusal(
    "A record of this saga could not be stored, and it may be the answer. Health has the cause.", SkipReason.INCOMPLETE
)


def _retry_refusals(facts: SendFacts, status: LetterStatus) -> list[Refusal]:
    refusals = []
    if facts.read_only:
        refusals.append(Refusal(READ_ONLY))
    if status in CLOSED_STATUSES:
        closed_as = "closed by its step's failure" if closed_by_failure(status, facts.answer) else status
        late_cause = f"the letter was {closed_as} while it waited."
        refusals.append(Refusal(already_closed(status, facts.answer), SkipReason.CLOSED, late_cause))
    if facts.under_way:
        refusals.append(Refusal("A retry of this letter is under way.", SkipReason.UNDER_WAY))
    if facts.other_bulk:
        message = f"This letter is in bulk retry {facts.other_bulk}. Let that end, or cancel it."
        refusals.append(Refusal(message, SkipReason.OTHER_BULK))
    if not facts.followed:
        saga_type = facts.step.definition.name if facts.step else "its saga"
        message = f"The definition of {saga_type} is gone, so its answer could not be seen."
        refusals.append(Refusal(message, SkipReason.NOT_FOLLOWED, _RETIRED))
    if facts.lacks_record:
        refusals.append(_LACKS_RECORD)
    if not facts.has_record:
        refusals.append(Refusal(NO_DESTINATION, SkipReason.NO_DESTINATION))
    return refusals


def why_nothing_is_awaited(facts: SendFacts) -> str:
    """Say why the saga has no use for a re-send of this step, or '' where it does wait for it."""
    unwanted = _why_unwanted(facts)
    return unwanted[1] if unwanted else ""


def _why_unwanted(facts: SendFacts) -> tuple[SkipReason, str] | None:
    verdict = facts.step.verdict if facts.step else None
    if facts.step is None or verdict is None or verdict.state not in OPEN_STATES:
        return SkipReason.CLOSED, "the saga has ended."
    shape = verdict.shape
    blocked = facts.step.blocked
    is_other_item = facts.item and not _awaits_item(verdict, blocked, facts.item)
    if facts.open_letters and not is_other_item:
        return SkipReason.DEAD_LETTER, "the saga has a dead letter. Retry that instead."
    if blocked.step not in shape.waiting or blocked.undoing != (blocked.step in shape.owed):
        return SkipReason.MOVED_ON, f"the saga is not waiting for {blocked.step or 'any step'}."
    if is_other_item:
        return SkipReason.MOVED_ON, f"the saga is not waiting for the item {facts.item} of {blocked.step}."
    if shape.rolling_back and not blocked.undoing:
        return SkipReason.ROLLING_BACK, "it would drive the saga forward, but the saga is rolling back."
    if not facts.stuck and facts.followed:
        return SkipReason.NOT_STUCK, "the saga is not stuck."
    if facts.superseded:
        return SkipReason.MOVED_ON, "the step now waits on another record than the one that was previewed."
    return None


def _awaits_item(verdict: Verdict, blocked: BlockedStep, item: str) -> bool:
    """Whether the saga waits for one item of a step. It looks at that item alone, since there may be thousands."""
    standing = (verdict.items or {}).get(blocked.step, {}).get(item)
    if standing is None:
        return False
    of_item = replace(verdict, items={blocked.step: {item: standing}})
    return bool(of_item.awaited_items(blocked.step, undoing=blocked.undoing))


def _resend_refusals(facts: SendFacts) -> list[Refusal]:
    refusals = []
    if facts.read_only:
        refusals.append(Refusal(READ_ONLY))
    if not facts.followed:
        message = "The saga's definition is gone, so no answer could be seen."
        refusals.append(Refusal(message, SkipReason.NOT_FOLLOWED, _RETIRED))
    if facts.other_bulk:
        message = f"This saga is in bulk re-send {facts.other_bulk}. Let that end, or cancel it."
        refusals.append(Refusal(message, SkipReason.OTHER_BULK))
    if facts.under_way:
        refusals.append(Refusal("A re-send for this step is under way.", SkipReason.UNDER_WAY))
    if facts.lacks_record:
        refusals.append(_LACKS_RECORD)
    if not facts.has_record:
        refusals.append(Refusal("The monitor holds no record that this step is waiting on.", SkipReason.NO_RECORD))
    if facts.shared_event:
        refusals.append(Refusal("Its event would set off another step a second time.", SkipReason.SHARED_EVENT))
    return refusals


# Risks


def _has_answered(facts: SendFacts) -> bool:
    """Whether the step has answered, or any of the items that the record concerns. A failed compensation has not."""
    step = facts.step
    if step is None or step.verdict is None:
        return False
    blocked = step.blocked
    standings = step.verdict.standings(blocked.step, blocked.items)
    if not blocked.undoing:
        return any(standing.has_effect or standing.status == StepStatus.FAILED for standing in standings)
    declared = step.definition.steps.get(blocked.step)
    if declared is None:
        return False
    if declared.retriable:
        return "compensated" in declared.signals and any(each.status == StepStatus.COMPENSATED for each in standings)
    items = signals_of_items(step.definition, step.verdict.signals, declared, blocked.items)
    # With no reply declared, a record for several items would repeat the commands that others have had.
    is_for_several = bool(declared.each) and len(items) > 1 and blocked.signal != "compensating"
    confirmation = "compensating" if declared.undo_is_unanswered and is_for_several else "compensated"
    return any(confirmation in own for own in items)


def _has_ended(facts: SendFacts) -> bool:
    """Whether the saga is over for this send. A compensation may still go to one that ended, unless it was resolved."""
    step = facts.step
    if step is None or step.verdict is None:
        return False
    if step.verdict.state == SagaState.RESOLVED:
        return True
    return _drives_forward(step.blocked) and step.verdict.state in ENDED_STATES


def _opposes_rollback(facts: SendFacts) -> bool:
    step = facts.step
    if step is None or step.verdict is None or _has_ended(facts):
        return False
    return _drives_forward(step.blocked) and step.verdict.shape.rolling_back


def _is_not_consumed(facts: SendFacts) -> bool:
    return facts.other_copies is not None and facts.other_copies.consumption == Consumption.UNREAD


def _is_repeated(facts: SendFacts) -> bool:
    """Whether the service may be at work on its sender's repeat. An unread or answered copy has a risk of its own."""
    return facts.repeated and not _is_not_consumed(facts) and not _has_answered(facts)


def _may_have_failed_since(facts: SendFacts) -> bool:
    """Whether a re-send's step seems to have been started again after its failure, but may not have been.

    That failure is in doubt if it reached Kafka after the last command, if no command precedes it, or if only the
    monitor's own clock puts a command after it.
    """
    step = facts.step
    if facts.letter_status is not None or step is None or step.verdict is None or step.blocked.undoing:
        return False
    declared = step.definition.steps.get(step.blocked.step)
    if declared is None or declared.retriable or _has_answered(facts):
        return False
    arrivals = step.verdict.arrivals
    items = signals_of_items(step.definition, step.verdict.signals, declared, step.blocked.items)
    tries = [(own["started"], own["failed"]) for own in items if "started" in own and "failed" in own]
    return any(
        facts.is_own_send
        or failed.last < started.first
        or arrived(arrivals, failed.last_kafka) > arrived(arrivals, started.last_kafka)
        for started, failed in tries
    )


def _drives_forward(blocked: BlockedStep) -> bool:
    return blocked.signal in ("started", "completed") or not blocked.undoing


_RISK_RULES: dict[Risk, Callable[[SendFacts], bool]] = {
    Risk.ANSWERED: _has_answered,
    Risk.ENDED: _has_ended,
    Risk.ROLLING_BACK: _opposes_rollback,
    Risk.UNCONFIRMED: lambda facts: facts.unconfirmed,
    Risk.IMPORTED: lambda facts: facts.imported,
    Risk.UNPLACED: lambda facts: facts.unplaced,
    Risk.SIBLING: lambda facts: facts.sibling_retried,
    Risk.RESENT: lambda facts: facts.resent,
    Risk.REPURPOSED: lambda facts: facts.repurposed,
    Risk.DONE_BY_HAND: lambda facts: facts.done_by_hand,
    Risk.NOT_CONSUMED: _is_not_consumed,
    Risk.ALTERED: lambda facts: facts.altered,
    Risk.NOT_TIMED_OUT: lambda facts: not facts.timed_out,
    Risk.LATER_RUN: lambda facts: facts.has_later_run,
    Risk.REPEATED: _is_repeated,
    Risk.OUT_OF_ORDER: _may_have_failed_since,
}


def is_command(blocked: BlockedStep) -> bool:
    """Whether the failed record is a command. Any other is an event, which reaches all its subscribers again."""
    return blocked.signal in ("started", "compensating")


def is_same_work(one: BlockedStep, other: BlockedStep) -> bool:
    """Whether two letters or sends ask for the same thing: one step, in one direction, with an item in common."""
    return (one.step, one.undoing) == (other.step, other.undoing) and overlap(one.items, other.items)


def may_retry_automatically(source: LetterSource, *, is_event: bool) -> bool:
    """Whether a policy may send this kind of record. An event needs the definition's word that it is harmless."""
    return not is_event or source.idempotent or source.retry_to is not None


# Outcomes


def answer_timeout(definition: Definition, blocked: BlockedStep) -> Micros:
    """How long a send may go unanswered before it counts as unconfirmed."""
    if blocked.undoing:
        return definition.compensation_timeout
    step = definition.steps.get(blocked.step)
    return step.timeout if step else definition.timeout


def outcome_of(
    state: OutboxState, *, dead_lettered: bool, answered: bool, in_time: bool, step_failed: bool = False
) -> SendOutcome:
    """Say what came of a send, from the state of its outbox message and from what has happened since.

    `in_time` means that there is an answer to wait for, and that its timeout has not passed. `step_failed` means that
    the answer, if there is one, is the step's `failed` signal.
    """
    if state in (OutboxState.FAILED, OutboxState.CANCELLED):
        return SendOutcome.NOT_SENT
    if state in (OutboxState.QUEUED, OutboxState.SENDING):
        return SendOutcome.RETRYING
    if dead_lettered:
        return SendOutcome.FAILED_AGAIN
    if answered:
        return SendOutcome.STEP_FAILED if step_failed else SendOutcome.RECOVERED
    return SendOutcome.RETRYING if in_time else SendOutcome.UNCONFIRMED


def latest_retry_outcome(state: OutboxState, status: LetterStatus, answer: str) -> SendOutcome:
    """Say what came of a letter's latest retry, from the letter's status and its `Answer`, if it has one."""
    return outcome_of(
        state,
        dead_lettered=status in (LetterStatus.OPEN, LetterStatus.POISONED),
        answered=status == LetterStatus.RECOVERED or bool(answer),
        step_failed=answer == Answer.FAILED,
        in_time=status == LetterStatus.RETRYING,
    )


def resend_outcome(
    state: OutboxState,
    step: AwaitedStep,
    letters: Collection[BlockedStep],
    *,
    requested_at: Micros,
    sent_at: Micros,
    superseded_at: Micros | None,
    watermark: Micros,
    outages: Outages = NO_OUTAGES,
    claimed_at: Micros | None = None,
) -> SendOutcome:
    """Say what came of a re-send, from the signals and dead letters of its step in its own direction.

    What happened after the next re-send was requested, at `superseded_at`, is put down to that one. With `claimed_at`,
    when it was taken to be sent, a record that is stamped too early can count by its arrival.
    """
    blocked = step.blocked
    arrivals = step.verdict.arrivals if step.verdict else NO_ARRIVALS

    def is_superseded(time: Micros) -> bool:
        return superseded_at is not None and arrived(arrivals, time) >= superseded_at

    own_arrivals = {time: arrival for time, arrival in arrivals.items() if not is_superseded(time)}
    send = None if claimed_at is None else SinceSend(own_arrivals, requested_at, claimed_at)

    def is_since(*times: Micros) -> bool:
        return any(requested_at <= time and not is_superseded(time) for time in times)

    def is_answer(times: SignalTimes, answer: Answer) -> bool:
        is_stamped_since = is_since(times.first_kafka, times.last_kafka)
        return is_stamped_since or answers_by_arrival(step.definition, blocked, times, answer, send)

    def is_own_failure(letter: BlockedStep) -> bool:
        attempts = letter.first_attempt, letter.last_attempt
        return is_since(*attempts) or (send is not None and not letter.undated and send.includes(*attempts))

    signals = step.verdict.signals if step.verdict else {}
    answer = answer_since(step.definition, blocked, signals, is_answer)
    own_letters = [letter for letter in letters if is_same_work(letter, blocked)]
    is_awaited = state == OutboxState.SENT and step.expects_answer and superseded_at is None
    return outcome_of(
        state,
        dead_lettered=any(map(is_own_failure, own_letters)),
        answered=answer is not None,
        step_failed=answer == Answer.FAILED,
        in_time=is_awaited and watermark < outages.end_of_wait(sent_at, step.timeout),
    )

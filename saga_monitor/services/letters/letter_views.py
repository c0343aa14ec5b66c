"""A dead letter's content, and what a retry of it would do, as a person may see them."""

from dataclasses import dataclass

from msgspec.structs import replace

from saga_monitor.domain.letters import answer_slots
from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import HIDDEN, Redactor
from saga_monitor.domain.retry_safety import RISKS, answer_timeout, is_command
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.courier import Outgoing
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import InForce, in_force
from saga_monitor.services.reading.timeline import EventShower
from saga_monitor.services.retries.audiences import audience_of
from saga_monitor.services.retries.retry_content import NOWHERE, contents
from saga_monitor.services.retries.retrying import refusal_of, request_risks
from saga_monitor.services.tracking.letter_locks import LockedLetter, peek_letters
from saga_monitor.store.models import Audience, DeadLetter, Saga


@dataclass(frozen=True)
class Preview:
    """What would be sent, where, and what speaks against it."""

    refusal: str
    risks: list[str]
    topic: str | None
    partition: int | None
    record: Record | None
    """Less what is hidden. None for a viewer where the letter has no saga."""
    is_event: bool
    """Then all the topic's subscribers get it again. A record of unknown kind counts as one."""
    expects_answer: bool
    timeout: Micros

    @property
    def explained_risks(self) -> dict[str, str]:
        return {risk: RISKS[risk] for risk in self.risks}

    @property
    def audience(self) -> Audience:
        return audience_of(self.topic or "")


def expectation(current: InForce, locked: LockedLetter) -> tuple[bool, Micros]:
    """Whether a retry has an answer to wait for, and for how long it is watched."""
    saga, hold = locked.saga, locked.hold
    if saga and hold:
        return bool(answer_slots(saga.definition, hold)), answer_timeout(saga.definition, hold)
    definitions = current.with_retired.definitions.values()
    return False, max((each.timeout for each in definitions if locked.letter.source_topic in each.topics), default=1)


def is_event(locked: LockedLetter) -> bool:
    return not (locked.hold and is_command(locked.hold))


class LetterView:
    """Hidden fields stay hidden for every role until an operator asks, which is audited."""

    def __init__(self, actor: Actor, letter: DeadLetter, *, reveal: bool = False) -> None:
        if reveal:
            actor.require("operator")
            audit.record(actor, "reveal", letter)
        self.letter, self._in_force = letter, in_force()
        self.content = contents(self._in_force, [letter]).get(letter.pk)
        self._actor, self._reveal = actor, reveal
        self._saga = Saga.objects.filter(pk=letter.saga_id).first() if letter.saga_id else None
        self._visible = bool(self._saga) or actor.may("operator")
        self._redactor = self._redactor_for([])
        self.original = self._redactor.record(self.content.record) if self.content and self._visible else None

    @property
    def hides(self) -> bool:
        return self._visible and self._redactor.active

    @property
    def error(self) -> str:
        return self.content.original.error if self._reveal and self.content else self.letter.error

    @property
    def trace(self) -> str:
        if not (self.content and self.original and self.content.original.trace):
            return ""
        # The hidden values of a record that cannot be read are not known, so they could not be masked.
        return HIDDEN if self.original.value == HIDDEN.encode() else self._redactor.text(self.content.original.trace)

    def shown_values(self, *values: bytes | None) -> list[bytes | None]:
        """Versions of the original's value. What is hidden in one of them is masked in all."""
        if not (self.content and self._visible):
            return [None] * len(values)
        versions = [replace(self.content.record, value=value) for value in values]
        redactor = self._redactor_for(versions)
        return [redactor.record(version).value for version in versions]

    def preview(self, outgoing: Outgoing | None = None) -> Preview:
        """Of a plain retry, unless another record is given."""
        [locked] = peek_letters(self._in_force, [self.letter])
        record = self.original
        if outgoing and record:
            record = replace(record, value=self.shown_values(outgoing.value)[0])
        outgoing = outgoing or (self.content.outgoing() if self.content else None)
        refusal = refusal_of(self._in_force, self.letter) or ("" if outgoing else NOWHERE)
        topic, partition = outgoing[:2] if outgoing else (None, None)
        risks = request_risks(locked)
        return Preview(refusal, risks, topic, partition, record, is_event(locked), *expectation(self._in_force, locked))

    def _redactor_for(self, more: list[Record]) -> Redactor:
        if self._reveal or self.content is None:
            return Redactor(self._in_force.catalog, [])
        records = [self.content.attempt, self.content.record, *more]
        if self._saga:
            return EventShower(self._actor, self._saga).redactor(records)
        return Redactor(self._in_force.with_retired, records, everything=True)

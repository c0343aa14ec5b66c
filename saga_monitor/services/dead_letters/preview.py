"""A dead letter's content, and what a retry of it would do, as a person may see them."""

from dataclasses import dataclass

from msgspec.structs import replace

from saga_monitor.domain.letters import answer_slots
from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import HIDDEN, Redactor
from saga_monitor.domain.retry_safety import RISKS, answer_timeout, is_command
from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.retry import refusal_of, request_risks
from saga_monitor.services.dead_letters.topic_consumers import consumers_of
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.retry_content import NOWHERE, load_contents
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, read_letters_unlocked
from saga_monitor.store.models import DeadLetter, Saga, TopicConsumers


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
    def audience(self) -> TopicConsumers:
        return consumers_of(self.topic or "")


def expectation(definitions: ActiveDefinitions, locked: LoadedLetter) -> tuple[bool, Micros]:
    """Whether a retry has an answer to wait for, and for how long it is watched."""
    saga, hold = locked.saga, locked.blocked_step
    if saga and hold:
        return bool(answer_slots(saga.definition, hold)), answer_timeout(saga.definition, hold)
    known = definitions.known.values()
    return False, max((each.timeout for each in known if locked.letter.source_topic in each.topics), default=1)


def is_event(locked: LoadedLetter) -> bool:
    return not (locked.blocked_step and is_command(locked.blocked_step))


class LetterView:
    """Hidden fields stay hidden for every role until an operator asks, which is audited."""

    def __init__(
        self, definitions: ActiveDefinitions, actor: Actor, letter: DeadLetter, *, reveal: bool = False
    ) -> None:
        if reveal:
            actor.require(Role.OPERATOR)
            audit.record(actor, "reveal", letter)
        self.letter, self.definitions = letter, definitions
        self.content = load_contents(self.definitions, [letter]).get(letter.pk)
        self._actor, self._reveal = actor, reveal
        self._saga = Saga.objects.filter(pk=letter.saga_id).first() if letter.saga_id else None
        self._visible = bool(self._saga) or actor.may(Role.OPERATOR)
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

    def preview(self, outgoing: OutgoingRecord | None = None) -> Preview:
        """Of a plain retry, unless another record is given."""
        [locked] = read_letters_unlocked(self.definitions, [self.letter])
        record = self.original
        if outgoing and record:
            record = replace(record, value=self.shown_values(outgoing.value)[0])
        outgoing = outgoing or (self.content.outgoing() if self.content else None)
        refusal = refusal_of(self.definitions, self.letter) or ("" if outgoing else NOWHERE)
        topic, partition = outgoing[:2] if outgoing else (None, None)
        risks = request_risks(locked)
        return Preview(
            refusal, risks, topic, partition, record, is_event(locked), *expectation(self.definitions, locked)
        )

    def _redactor_for(self, more: list[Record]) -> Redactor:
        if self._reveal or self.content is None:
            return Redactor(self.definitions.catalog, [])
        records = [self.content.attempt, self.content.record, *more]
        if self._saga:
            return RedactedEvents(self.definitions, self._actor, self._saga).redactor(records)
        return Redactor(self.definitions.with_retired, records, everything=True)

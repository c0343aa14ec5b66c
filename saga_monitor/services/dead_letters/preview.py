"""Shows a dead letter's content, and what a retry of it would do, without the fields that are hidden."""

from dataclasses import dataclass

from msgspec.structs import replace

from saga_monitor.domain import retry_policy
from saga_monitor.domain.money import Totals, total_of
from saga_monitor.domain.record import Record
from saga_monitor.domain.redaction import HIDDEN, Redactor
from saga_monitor.domain.retry_policy import Assessment, Risk, SendFacts
from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.consumers.positions import consumers_of
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.retry_content import load_contents
from saga_monitor.services.outbox.send_facts import RetryFactsReader, is_event
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, read_letters_unlocked
from saga_monitor.store.models import DeadLetter, Saga, TopicConsumers


@dataclass(frozen=True, kw_only=True)
class Preview:
    """What a retry or a re-send would send, where to, and what speaks against it."""

    assessment: Assessment
    topic: str | None
    partition: int | None
    record: Record | None
    """Without the hidden fields. None for a viewer where the letter has no saga."""
    is_event: bool
    """Whether all the topic's subscribers would get it again."""
    expects_answer: bool
    timeout: Micros
    produced_at: Micros | None
    """When the record was first produced. A command that is days old may no longer be wanted."""
    amounts: Totals
    """Its saga's amount, if it has one."""

    @property
    def refusal(self) -> str:
        return self.assessment.refusal

    @property
    def risks(self) -> tuple[Risk, ...]:
        return self.assessment.risks

    @property
    def explained_risks(self) -> dict[str, str]:
        return {risk.value: self.assessment.explain(risk) for risk in self.risks}

    @property
    def topic_consumers(self) -> TopicConsumers:
        return consumers_of(self.topic or "")


class LetterView:
    """A dead letter as one person may see it.

    Hidden fields stay hidden for every role until an operator asks to `reveal` them, which is audited. No definition
    says what an orphan letter holds, so a viewer sees none of its content.
    """

    def __init__(
        self, definitions: ActiveDefinitions, actor: Actor, letter: DeadLetter, *, reveal: bool = False
    ) -> None:
        if reveal:
            actor.require(Role.OPERATOR)
            audit.record(actor, "reveal", letter)
        self.definitions = definitions
        self.letter = letter
        self.content = load_contents(definitions, [letter]).get(letter.pk)
        """The true bytes. Never show these."""
        self._actor = actor
        self._reveal = reveal
        self._saga = Saga.objects.filter(pk=letter.saga_id).first() if letter.saga_id else None
        self._may_see_content = self._saga is not None or actor.may(Role.OPERATOR)
        self._redactor = self._redactor_for([])
        self.original = self._redactor.record(self.content.record) if self.content and self._may_see_content else None
        """The failed record, as this person may see it."""

    @property
    def hides(self) -> bool:
        """Whether there are hidden fields to reveal."""
        return self._may_see_content and self._redactor.active

    @property
    def error(self) -> str:
        """The error in full, with hidden values masked. The letter's own is only its root cause."""
        original = self.content.original if self.content else None
        if original and (self._reveal or original.root_error != original.error):
            return self._redactor.error(original.error)
        return str(self.letter.error)

    @property
    def trace(self) -> str:
        """The stack trace, with hidden values masked."""
        if not (self.content and self.original and self.content.original.trace):
            return ""
        if self._redactor.found.has_unreadable:
            return HIDDEN
        return self._redactor.text(self.content.original.trace)

    def shown_values(self, *values: bytes | None) -> list[bytes | None]:
        """Redact several versions of the original's value together: what one of them hides is masked in all."""
        if not (self.content and self._may_see_content):
            return [None] * len(values)
        versions = [replace(self.content.record, value=value) for value in values]
        redactor = self._redactor_for(versions)
        return [redactor.record(version).value for version in versions]

    def preview(self) -> Preview:
        """Show what a plain retry would do."""
        [loaded] = read_letters_unlocked(self.definitions, [self.letter])
        outgoing = self.content.outgoing() if self.content else None
        facts = RetryFactsReader(self.definitions, [loaded]).of_request(loaded, has_record=outgoing is not None)
        return self.preview_of(loaded, outgoing, facts)

    def preview_of(self, loaded: LoadedLetter, outgoing: OutgoingRecord | None, facts: SendFacts) -> Preview:
        """Show what a retry with this record would do."""
        shown = self.original
        if shown and outgoing and self.content and outgoing.value != self.content.record.value:
            shown = replace(shown, value=self.shown_values(outgoing.value)[0])
        stored = self.content.stored if self.content else None
        return Preview(
            assessment=retry_policy.assess(facts),
            produced_at=stored.time if stored else self.letter.first_at,
            amounts=total_of([self._saga.money] if self._saga else []),
            topic=outgoing.topic if outgoing else None,
            partition=outgoing.partition if outgoing else None,
            record=shown,
            is_event=is_event(loaded),
            expects_answer=facts.expects_answer,
            timeout=watch_time(self.definitions, self.letter, facts),
        )

    def _redactor_for(self, other_records: list[Record]) -> Redactor:
        if self._reveal or self.content is None:
            return Redactor(self.definitions.catalog, [])
        records = [self.content.attempt, self.content.record, *other_records]
        if self._saga:
            return RedactedEvents(self.definitions, self._actor, self._saga).redactor(records)
        return Redactor(self.definitions.with_retired, records, everything=True)


def watch_time(definitions: ActiveDefinitions, letter: DeadLetter, facts: SendFacts) -> Micros:
    """Give the time for which a retry is watched for an answer, or for coming back as a dead letter.

    An orphan letter has no step, so it gets the longest timeout of the saga types that use its dead-letter topic.
    """
    if facts.step:
        return facts.step.timeout
    timeouts = [each.timeout for each in definitions.known.values() if letter.source_topic in each.topics]
    return max(timeouts, default=1)

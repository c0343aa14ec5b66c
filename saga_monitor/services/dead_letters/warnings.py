"""Words the warnings that the pages and the API share, on work that may be done twice."""

from collections.abc import Sequence

from django.db.models import Max

from saga_monitor.domain.bulk_rules import BulkKind
from saga_monitor.domain.consumer_groups import Consumption, Position, ReadStatus
from saga_monitor.domain.definition import Signal
from saga_monitor.domain.states import Answer, LetterStatus
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.dead_letters.resolve import resolve_warning, sends_in_kafka
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.record_copies import status_of_copy
from saga_monitor.services.outbox.resend_facts import ResendFactsReader, Wait
from saga_monitor.services.sagas.queries import definition_of, judge_stored
from saga_monitor.services.unit_of_work.letter_locks import read_sagas_unlocked
from saga_monitor.store.models import DeadLetter, OutboxMessage, Saga, StoredRecord
from saga_monitor.store.models.records import CLUSTER
from saga_monitor.store.paging import in_chunks

BULK_RESEND_WARNING = (
    "No dead letter shows that these records failed. A service may have handled one, and only its answer be lost. "
    "Unless it recognises a repeat, it then does the work twice, and the canary cannot show that."
)

# This reaches back past the commands of a step with a thousand items, and keeps the cost of a longer saga bounded.
_MAX_OFFSETS_READ = 5000


def resolution_warning(definitions: ActiveDefinitions, letter_ids: Sequence[int]) -> str:
    """Warn of the sends that resolving these letters does not take back. It is '' where there are none."""
    message_ids = set()
    for chunk in in_chunks(letter_ids):
        letters = list(DeadLetter.objects.filter(id__in=chunk))
        message_ids |= {result.message.pk for result in sends_in_kafka(definitions, letters=letters)}
    return resolve_warning(len(message_ids))


def saga_resolution_warning(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict | None = None) -> str:
    """Warn of the sends and the unread records that resolving this saga does not take back. It is '' for none.

    A saga's page asks at every render, so each costly question is asked only where a cheap one leaves it open.
    `verdict` spares judging the saga again.
    """
    if has_sends(saga) and (sends := sends_in_kafka(definitions, saga_ids=[saga.pk])):
        return resolve_warning(len(sends))
    verdict = verdict or judge_stored(definitions, saga)[2]
    steps = _steps_with_unread_record(definitions, saga, verdict) if verdict else []
    if not steps:
        return ""
    return (
        f"A record for {', '.join(steps)} is still unread in Kafka. Resolving does not take that back, so the service "
        "will get it when it catches up. Work that is done by hand may then be done twice."
    )


def late_answer_warning(letter: DeadLetter) -> str:
    """Warn that a resolved letter's step has answered all the same. It is '' for any other letter."""
    if letter.status != LetterStatus.RESOLVED or not letter.answer:
        return ""
    answered = f"This letter was resolved by hand, and its step {letter.step} then answered: {letter.answer}."
    if letter.answer == Answer.FAILED:
        return f"{answered} The saga may be rolling back, though someone did the step's work by hand."
    return f"{answered} If someone also did the work by hand, it was done twice."


def describe_copies(copies: ReadStatus) -> str:
    """Say who has read the record's other copies, and how little that proves."""
    if copies.consumption != Consumption.READ:
        return copies.detail
    return f"{copies.detail} That shows that it was read, and does not prove that the work was done."


def bulk_caution(count: int, kind: BulkKind) -> str:
    """Say what the monitor cannot tell about that many items of a bulk action. It is '' for none."""
    if not count:
        return ""
    subject = f"1 {kind.sends} has" if count == 1 else f"{count:,} {kind.sends}s have"
    return (
        f"{subject} another copy in Kafka, and the monitor cannot tell whether it was read. If it is still unread, "
        "the service will get the record twice."
    )


def has_sends(saga: Saga) -> bool:
    """Say whether a retry or a re-send was ever requested for this saga."""
    letter_ids = DeadLetter.objects.filter(saga_id=saga.pk).values("id")
    sends = OutboxMessage.objects
    return sends.filter(saga_id=saga.pk).exists() or sends.filter(letter_id__in=letter_ids).exists()


def _steps_with_unread_record(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict) -> list[str]:
    """Name the awaited steps whose command, or the event that sets them off, is known to be unread."""
    suspects = _steps_that_may_have_unread_record(definitions, saga, verdict)
    loaded = read_sagas_unlocked(definitions, [saga.pk]).get(saga.pk) if suspects else None
    if loaded is None:
        return []
    reader = ResendFactsReader(definitions, [loaded])
    steps = []
    for step in suspects:
        facts, _ = reader.of_request(loaded, Wait(step, undoing=step in verdict.shape.owed))
        if facts.other_copies and facts.other_copies.consumption == Consumption.UNREAD:
            steps.append(step)
    return steps


def _steps_that_may_have_unread_record(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict) -> list[str]:
    """Rule out by offsets alone, with no record decoded, the awaited steps whose readers are past all their records."""
    positions = ConsumerPositions()
    if not verdict.shape.waiting or not positions.groups:
        return []
    definition = definition_of(definitions, saga)
    last_positions = _last_positions(saga)
    suspects = []
    for name in verdict.shape.waiting:
        step = definition.steps[name]
        command: Signal = "compensating" if name in verdict.shape.owed else "started"
        was_sent = step.slots[command] in verdict.signals
        topics = {match.topic for match in step.signals.get(command, ())} if was_sent else definition.topics
        statuses = (
            status_of_copy(positions, definition, name, each) for each in last_positions if each.topic in topics
        )
        if any(status.consumption == Consumption.UNREAD for status in statuses):
            suspects.append(name)
    return suspects


def _last_positions(saga: Saga) -> list[Position]:
    """Return where the saga's last record is on each partition."""
    latest = StoredRecord.objects.filter(saga_id=saga.pk).order_by("-time").values("id")[:_MAX_OFFSETS_READ]
    from_cluster = StoredRecord.objects.filter(id__in=latest, stream__source=CLUSTER)
    rows = from_cluster.values_list("stream__topic", "stream__partition").annotate(last=Max("offset")).order_by()
    return [Position(topic, partition, offset) for topic, partition, offset in rows]

"""Words the warnings that the pages and the API share, on work that may be done twice."""

from collections.abc import Sequence

from saga_monitor.domain.consumer_groups import Consumption, ReadStatus
from saga_monitor.domain.states import Answer, LetterStatus
from saga_monitor.services.dead_letters.resolve import resolve_warning, sends_in_kafka
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.send_facts import resend_facts
from saga_monitor.services.unit_of_work.letter_locks import read_sagas_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.models import DeadLetter, Saga
from saga_monitor.store.paging import in_chunks


def resolution_warning(definitions: ActiveDefinitions, letter_ids: Sequence[int]) -> str:
    """Warn of the sends that resolving these letters does not take back. It is '' where there are none."""
    message_ids = set()
    for chunk in in_chunks(letter_ids):
        letters = list(DeadLetter.objects.filter(id__in=chunk))
        message_ids |= {result.message.pk for result in sends_in_kafka(definitions, letters=letters)}
    return resolve_warning(len(message_ids))


def saga_resolution_warning(definitions: ActiveDefinitions, saga: Saga) -> str:
    """Warn of the sends and the unread records that resolving this saga does not take back. It is '' for none."""
    if sends := sends_in_kafka(definitions, saga_ids=[saga.pk]):
        return resolve_warning(len(sends))
    loaded = read_sagas_unlocked(definitions, [saga.pk]).get(saga.pk)
    steps = _steps_with_unread_record(definitions, loaded) if loaded else []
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


def bulk_caution(letters: int) -> str:
    """Say what the monitor cannot tell about that many letters of a bulk retry. It is '' for none."""
    if not letters:
        return ""
    subject = "1 letter has" if letters == 1 else f"{letters:,} letters have"
    return (
        f"{subject} another copy in Kafka, and the monitor cannot tell whether it was read. If it is still unread, "
        "the service will get the record twice."
    )


def _steps_with_unread_record(definitions: ActiveDefinitions, saga: LoadedSaga) -> list[str]:
    """Name the awaited steps whose command, or the event that sets them off, is known to be unread."""
    verdict = saga.verdict()
    if verdict is None:
        return []
    steps = []
    for step in verdict.shape.waiting:
        facts, _ = resend_facts(definitions, saga, step, undoing=step in verdict.shape.owed)
        if facts.other_copies and facts.other_copies.consumption == Consumption.UNREAD:
            steps.append(step)
    return steps

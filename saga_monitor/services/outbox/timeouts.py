"""Ends the wait for the answer to a retry, once the step's timeout has passed."""

from django.db.models import OuterRef, Subquery
from django.db.models.functions import Coalesce

from saga_monitor.domain.states import OutboxState
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work import letter_transitions
from saga_monitor.services.unit_of_work.letter_locks import lock_letters
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import clock, letter_rows
from saga_monitor.store.models import DeadLetter, OutboxMessage

# Keeps the transaction short, since it holds the locks of the letters' sagas.
_BATCH_SIZE = 1000


def time_out_retries(definitions: ActiveDefinitions) -> bool:
    """Make one batch of unanswered retries `unconfirmed`, and say whether more are waiting.

    The timeout is judged against the watermark, not the clock: the answer may be in Kafka and not read yet. Time
    in which Kafka was away does not count.
    """
    if not letter_rows.any_answer_due(clock.now()):
        return False
    past_the_clock = DeadLetter.objects.filter(answer_due_at__lte=clock.now()).order_by("answer_due_at")
    last_send = OutboxMessage.objects.filter(letter_id=OuterRef("id"), state=OutboxState.SENT).order_by("-id")
    waits = past_the_clock.annotate(sent_at=Coalesce(Subquery(last_send.values("finished_at")[:1]), "answer_due_at"))
    candidates = list(waits.values_list("id", "saga_type", "source_topic", "sent_at", "answer_due_at"))
    if not candidates:
        return False
    watermarks = Watermarks(definitions)
    overdue = {}
    for letter_id, saga_type, source_topic, sent_at, due_at in candidates:
        watermark = watermarks.of_letter(saga_type, source_topic)
        if due_at is not None and watermarks.outages.end_of_wait(sent_at, due_at - sent_at) <= watermark:
            overdue[letter_id] = due_at
    if not overdue:
        return False
    with unit_of_work() as uow:
        for letter, _ in lock_letters(uow, list(overdue)[:_BATCH_SIZE]).values():
            if letter.answer_due_at == overdue[letter.pk]:
                letter_transitions.retry_timed_out(letter, uow.now)
    return len(overdue) > _BATCH_SIZE

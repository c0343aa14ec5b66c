"""Times out retries."""

from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work.letter_locks import lock_letters
from saga_monitor.services.unit_of_work.letter_transitions import set_mark
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import clock
from saga_monitor.store.models import DeadLetter

_CHUNK = 1000


def time_out_retries(definitions: ActiveDefinitions) -> bool:
    watermarks = Watermarks(definitions)
    waiting = DeadLetter.objects.filter(answer_due_at__lte=clock.now()).order_by("answer_due_at")
    overdue = {
        id_: watermark
        for id_, saga_type, source, due_at in waiting.values_list("id", "saga_type", "source_topic", "answer_due_at")
        if due_at is not None and due_at <= (watermark := watermarks.of_letter(saga_type, source))
    }
    if overdue:
        with unit_of_work() as uow:
            for letter, _ in lock_letters(uow, list(overdue)[:_CHUNK]).values():
                if letter.answer_due_at is not None and letter.answer_due_at <= overdue[letter.pk]:
                    set_mark(letter, "unconfirmed", uow.now)
    return len(overdue) > _CHUNK

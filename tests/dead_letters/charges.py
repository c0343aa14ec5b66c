"""A saga whose payment can be declined, and the situations that the tests of the API, pages and command share."""

import json

from saga_monitor.store.models import DeadLetter
from tests.support.app import ORDER

CARD = "4242424242424242"
DECLINABLE = ORDER.replace("completed: paid,", "completed: paid, failed: {topic: declined, error: why},")


def failed_charges(app, count=1):
    """Store that many new sagas, each with a dead letter of its charge, and return the letters' ids."""
    first = DeadLetter.objects.count()
    for number in range(first, first + count):
        app.kafka.produce("held", {"id": f"c{number}"})
        app.kafka.dead_letter(app.kafka.produce("pay", {"id": f"c{number}", "card": CARD}))
    app.ingest()
    letter_ids = dict(DeadLetter.objects.values_list("saga_external_id", "id"))
    return [letter_ids[f"c{number}"] for number in range(first, first + count)]


def answer_charges(app, declined=(), why="API key revoked"):
    """Play a payment service that declines the sagas with these ids, and charges the others."""

    def answer(record):
        saga_id = json.loads(record.value)["id"]
        app.kafka.produce("declined" if saga_id in declined else "paid", {"id": saga_id, "why": why})

    app.kafka.on_send = answer


def retried(app, *letter_ids):
    """Retry each letter, and let the retries go out."""
    for letter_id in letter_ids:
        app.post(f"/dead-letters/{letter_id}/retry", 202)
    app.run_for(0.5)


def group_of(letter_id):
    return DeadLetter.objects.get(pk=letter_id).group


def statuses():
    """List every letter's status, oldest first."""
    return list(DeadLetter.objects.order_by("id").values_list("status", flat=True))

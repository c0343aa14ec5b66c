"""A payment service that is not idempotent, and orders whose commands it has lost."""

import json
from collections import Counter

from tests.support.app import ORDER_WITH_DECLINES

WITH_AMOUNTS = ORDER_WITH_DECLINES + "amount: {field: total, currency: currency}\n"
STUCK = {"type": "order", "stuck": True}
PAST_TIMEOUT = 6
CARD = "4242424242424242"


class Payments:
    """Charges for every `pay` that it gets, and has the order shipped. `reaction` and `reactions` change that."""

    def __init__(self, app):
        self.app = app
        self.charged = Counter()
        self.reaction = "charge"
        self.reactions = {}
        """The exceptions to `reaction`, by order."""
        self.group = app.kafka.add_group("payments", ["pay"], self._handle)
        self.group.commit_delay = 0
        self._placed = 0

    def place(self, count=1, **fields):
        """Place orders named `o0`, `o1` and so on, and return their ids."""
        orders = [f"o{number}" for number in range(self._placed, self._placed + count)]
        self._placed += count
        for order in orders:
            self.app.kafka.produce("held", {"id": order})
            command = {"id": order, "total": "10.50", "currency": "EUR", "card": CARD} | fields
            self.app.kafka.produce("pay", command, order.encode(), partition=1)
        return orders

    def lose(self, count=1, **fields):
        """Place orders whose commands are read and dropped, and let them become stuck."""
        usual, self.reaction = self.reaction, "drop"
        orders = self.place(count, **fields)
        self.app.skip(1)
        self.app.skip(PAST_TIMEOUT)
        self.reaction = usual
        return orders

    def _handle(self, record):
        order = json.loads(record.value)["id"]
        reaction = self.reactions.get(order, self.reaction)
        if reaction in ("charge", "lose reply"):
            self.charged[order] += 1
        if reaction == "charge":
            self.app.answer(record, "paid")
            self.app.answer(record, "shipped")
        elif reaction == "decline":
            self.app.answer(record, "declined", why=f"card {CARD} is blocked")
        elif reaction == "dead letter":
            self.app.kafka.dead_letter(record)


def once(orders):
    return dict.fromkeys(orders, 1)


def preview(app, saga_filter=STUCK):
    return app.post("/bulk-resends/preview", 200, filter=saga_filter)


def start(app, saga_filter=STUCK, **body):
    """Start a bulk re-send, and return its path."""
    return f"/bulk-resends/{app.post('/bulk-resends', 202, filter=saga_filter, **body)['id']}"


def start_paused(app, **body):
    path = start(app, **body)
    app.post(f"{path}/pause", 200)
    return path


def finish(app, path, most_seconds=30):
    """Let a bulk re-send run until it has stopped and knows every outcome. Return its status and its counts."""
    for _ in range(most_seconds):
        app.run_for(1)
        bulk = app.get(path)
        if bulk["status"] != "running" and not bulk["retrying"]:
            return summary(bulk)
    raise AssertionError(f"It is still running: {bulk}")


def summary(bulk):
    """Return a bulk's status and its counts that are not zero. The skipped are counted by their reason."""
    counts = {name: bulk[name] for name in ("recovered", "step_failed", "failed_again", "unconfirmed", "waiting")}
    return bulk["status"], {name: count for name, count in counts.items() if count} | bulk["skipped_because"]


def sent(app):
    """List what the monitor has sent, as `topic` or `topic:item`."""
    return [":".join(filter(None, (each.topic, json.loads(each.value).get("sku")))) for each in app.kafka.sent]

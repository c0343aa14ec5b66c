"""A saga with an amount and dimensions, and traffic for it."""

from itertools import count

DEFINITION = """
version: 1
saga: payment
id: id
search: [merchant, card]
redact: [card]
timeout: 1m
amount: {field: total, currency: currency}
dimensions: [payment.provider, country, merchant]
steps:
  - {name: hold, started: hold, completed: held, compensating: free, compensated: freed}
  - {name: pay, started: pay, completed: paid, failed: {topic: declined, error: why}}
dead_letters:
  - {topic: dead, format: spring}
"""

_numbers = count()


class Payments:
    """Produces payments into an `InProcessApp`'s Kafka. Their keywords are fields of their first record."""

    def __init__(self, app, definition=DEFINITION):
        self.app = app
        app.install(text=definition)

    def completed(self, count=1, **fields):
        for _ in range(count):
            self._produce("paid", self._begin(fields))

    def declined(self, count=1, why="Card declined", **fields):
        for _ in range(count):
            saga = self._begin(fields)
            self._produce("declined", saga | {"why": why})
            self._produce("freed", saga)

    def unanswered(self, count=1, **fields):
        """Produce payments whose command gets no answer, and return those commands."""
        return [self._produce("pay", self._begin(fields)) for _ in range(count)]

    def given_up(self, count=1, **fields):
        """Produce payments that are rolled back while their command has no answer."""
        for command in self.unanswered(count, **fields):
            self.app.answer(command, "freed")

    def dead_lettered(self, count=1, error="Gateway timed out", **fields):
        for command in self.unanswered(count, **fields):
            self.app.kafka.dead_letter(command, error)

    def summary(self, role="viewer", **query):
        self.app.ingest()
        return self.app.get("/saga-summary", role, **query)

    def _begin(self, fields):
        saga = {"id": f"p{next(_numbers)}"}
        self._produce("held", saga | {"currency": "EUR", "payment": {"provider": fields.get("provider")}} | fields)
        return saga

    def _produce(self, topic, value):
        return self.app.kafka.produce(topic, value)

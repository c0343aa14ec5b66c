"""The whole monitor in the test's process: its real store, services, API and pages, on a fake clock and Kafka."""

import json

from django.test import Client

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.times import MILLISECOND, SECOND
from saga_monitor.services import definitions
from saga_monitor.services.access import accounts
from saga_monitor.services.bulk_actions.outcomes import count_late_answers
from saga_monitor.services.bulk_actions.scheduler import advance_bulks
from saga_monitor.services.dead_letters.auto_retry import retry_automatically
from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.batch_write import store_batch
from saga_monitor.services.ingest.deadlines import sweep
from saga_monitor.services.outbox.dispatch import OutboxDispatcher
from saga_monitor.services.outbox.timeouts import time_out_retries
from saga_monitor.store.models import ConsumerGroup, DeadLetter, Stream, Topic, TopicConsumers
from saga_monitor.store.models.records import CLUSTER
from tests.support.definitions import install
from tests.support.fake_kafka import FakeKafka

ORDER = """
version: 1
saga: order
id: id
redact: [card]
timeout: 5s
steps:
  - {name: hold, started: hold, completed: held, compensating: free}
  - {name: pay, started: pay, completed: paid, compensating: refund, compensated: refunded}
  - {name: ship, completed: shipped, failed: lost}
dead_letters:
  - {topic: dead, format: spring MORE}
"""
ORDER_WITH_DECLINES = ORDER.replace("completed: paid,", "completed: paid, failed: {topic: declined, error: why},")
START = 1_800_000_000 * SECOND
TICK = 250 * MILLISECOND
TRACKER_INTERVAL = SECOND
HIDDEN_GROUPS = "The monitor may not describe every consumer group."


class InProcessApp:
    """Does the work of `ingest` and `work` when a test says so, and makes requests to the API and the pages.

    Records go in through `kafka`. Set one of these to False to make `run_for` leave that work undone: `ingesting`,
    `tracking` (reading the consumer groups' offsets) or `dispatching`.
    """

    def __init__(self, clock):
        self.clock = clock
        self.kafka = FakeKafka(clock)
        self.ingesting = True
        self.tracking = True
        self.dispatching = True
        self._tracked_at = 0
        self._tokens = {}

    def install(self, more="", text=ORDER):
        """Install a definition. `more` is added to the options of its dead-letter source."""
        install([DefinitionFile("order.yaml", text.replace(" MORE", f", {more}" if more else ""))])
        self.dispatcher = OutboxDispatcher(self.kafka, self.kafka)

    def failed_refunds(self, count=1, error="the provider is down", topic="refund", trace="", **fields):
        """Store that many new sagas, each with a dead letter of its compensation, and return the letters' ids.

        The sagas are named `o0`, `o1` and so on, and their records' keys are `k0`, `k1` and so on.
        """
        first = DeadLetter.objects.count()
        numbers = range(first, first + count)
        for number in numbers:
            order = {"id": f"o{number}"}
            self.kafka.produce("paid", order)
            self.kafka.produce("lost", order)
            refund = self.kafka.produce(topic, order | fields, f"k{number}".encode(), partition=2)
            self.kafka.dead_letter(refund, error, trace)
        self.ingest()
        letter_ids = dict(DeadLetter.objects.values_list("saga_external_id", "id"))
        return [letter_ids[f"o{number}"] for number in numbers]

    def failed_charges(self, count=1, **fields):
        """Like `failed_refunds`, but each saga is going forward, with a dead letter of its command `pay`."""
        first = DeadLetter.objects.count()
        for number in range(first, first + count):
            self.kafka.produce("held", {"id": f"o{number}"})
            self.kafka.dead_letter(self.kafka.produce("pay", {"id": f"o{number}"} | fields))
        self.ingest()
        letter_ids = dict(DeadLetter.objects.values_list("saga_external_id", "id"))
        return [letter_ids[f"o{number}"] for number in range(first, first + count)]

    def answer(self, record, topic, **fields):
        """Produce a record for the same saga on that topic."""
        self.kafka.produce(topic, {"id": json.loads(record.value)["id"]} | fields)

    def confirm_refund(self, record):
        """Answer a refund as a healthy service does. It is meant for `kafka.on_send`."""
        self.answer(record, "refunded")

    def take_batch(self):
        """Return the unread records of the followed topics as a batch, not yet stored."""
        active = definitions.active_definitions(fresh=True)
        batch = Batch(active)
        for record in self.kafka.take_unread():
            if record.topic in active.catalog.topics:
                stream, _ = Stream.objects.get_or_create(
                    source=CLUSTER, topic=record.topic, incarnation="first", partition=record.partition
                )
                batch.add(batch.partition_batch(stream.pk, record.topic, stream.position), record.offset, record)
        return batch

    def ingest(self):
        """Store every unread record, and move each topic's watermark to the present."""
        batch = self.take_batch()
        if batch.partitions:
            store_batch(batch)
        topics = [Topic(name, incarnation="first") for name in batch.definitions.catalog.topics]
        Topic.objects.bulk_create(topics, ignore_conflicts=True)
        Topic.objects.update(watermark=self.clock.now)
        if self.tracking and not self.kafka.groups:
            self.track_groups()  # With no offsets to trail behind, no send should have to wait for a pass.

    def track_groups(self):
        """Store the progress of `kafka.groups`, as one pass of the tracker does."""
        now = self._tracked_at = self.clock.now
        visible = [group for group in self.kafka.groups if group.visible]
        problem = HIDDEN_GROUPS if len(visible) < len(self.kafka.groups) else ""
        groups = [ConsumerGroup(each.name, each.running, each.progress(), checked_at=now) for each in visible]
        _upsert(ConsumerGroup, groups, ["has_members", "offsets", "checked_at"])
        topics = [
            TopicConsumers(topic, [group.name for group in visible if topic in group.topics], problem, checked_at=now)
            for topic in definitions.active_definitions(fresh=True).catalog.topics
        ]
        # With no fake group, the lists that a test has stored itself are kept.
        _upsert(TopicConsumers, topics, ["groups", "problem", "checked_at"] if self.kafka.groups else ["checked_at"])

    def run_for(self, seconds):
        """Let time pass, running the consumer groups, ingest and every background job once a tick."""
        end = self.clock.now + seconds * SECOND
        while self.clock.now < end:
            self.clock.now += TICK
            for group in self.kafka.groups:
                group.poll()
            if self.ingesting:
                self.ingest()
            if self.tracking and self.clock.now >= self._tracked_at + TRACKER_INTERVAL:
                self.track_groups()
            active = definitions.active_definitions(fresh=True)
            for job in (sweep, time_out_retries, advance_bulks, retry_automatically):
                job(active)
            if self.dispatching:
                self.dispatcher.dispatch_due(active)
        count_late_answers()

    def skip(self, seconds):
        """Let time pass with a single tick at its end. It is cheaper than `run_for` where nothing happens meanwhile."""
        self.clock.now += round(seconds * SECOND) - TICK
        self.run_for(TICK / SECOND)

    def post(self, path, expect, role="operator", key=None, **body):
        """Post to the API, check that the status is `expect`, and return the JSON. `key` is the idempotency key."""
        response = self._api_client(role, key).post(f"/api/v1{path}", body or "", content_type="application/json")
        assert response.status_code == expect, response.content
        return response.json()

    def fetch(self, path, role="operator", **query):
        """Return the API's response to a GET, whatever its status."""
        return self._api_client(role).get(f"/api/v1{path}", query)

    def get(self, path, role="operator", **query):
        """Return the JSON of a GET that must succeed."""
        response = self.fetch(path, role, **query)
        assert response.status_code == 200, response.content
        return response.json()

    def status(self, letter_id):
        return self.get(f"/dead-letters/{letter_id}")["status"]

    def signed_in(self, role):
        """Return a client for the pages, signed in to a new account that is named after its role."""
        client = Client()
        client.force_login(accounts.create_account(role, role, None), "django.contrib.auth.backends.ModelBackend")
        return client

    def _api_client(self, role, idempotency_key=None):
        if role not in self._tokens:
            self._tokens[role] = accounts.create_token(f"{role}-token", role)
        headers = {"Authorization": f"Bearer {self._tokens[role]}"}
        if idempotency_key:
            headers["Idempotency-Key"] = idempotency_key
        return Client(headers=headers)


def _upsert(model, rows, columns):
    model.objects.bulk_create(rows, update_conflicts=True, update_fields=columns, unique_fields=["pk"])

"""The desk in this process: the real store, services, API and pages, with a clock and a Kafka that the test drives."""

import json
from collections import Counter

from django.test import Client

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import MILLISECOND, SECOND
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.kafka.producer import Delivered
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
from saga_monitor.store.models import DeadLetter, Stream, Topic
from saga_monitor.store.models.records import CLUSTER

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
TICK = 250 * MILLISECOND


class Bench:
    """`service` is called with each record that the monitor sends, once the monitor has read it back."""

    def __init__(self):
        self.now = 1_800_000_000 * SECOND
        self.sent, self.sent_at = [], []
        self.missing = set()
        self.service = lambda record: None
        self.reading = True
        self._unread, self._offsets, self._tokens = [], Counter(), {}

    def install(self, more="", text=ORDER):
        definitions.install([DefinitionFile("order.yaml", text.replace(" MORE", f", {more}" if more else ""))])
        self._sender = OutboxDispatcher(self, self)

    def produce(self, topic, value, key=None, headers=(), partition=0):
        self.now += MILLISECOND
        data = value if isinstance(value, bytes) else json.dumps(value).encode()
        self._offsets[topic] += 1
        record = Record(topic, partition, self._offsets[topic], self.now, key, data, tuple(headers), self.now // 1000)
        self._unread.append(record)
        return record

    def dead_letter(self, record, error="the provider is down", trace=""):
        more = {"original-topic": record.topic, "exception-message": error, "exception-stacktrace": trace}
        headers = [*record.headers, *((f"kafka_dlt-{name}", text.encode()) for name, text in more.items())]
        self.produce("dead", record.value, record.key, headers)

    def failed_refunds(self, count=1, error="the provider is down", topic="refund", trace="", **fields):
        """The ids of that many new letters."""
        before = DeadLetter.objects.count()
        for number in range(before, before + count):
            order = {"id": f"o{number}"}
            self.produce("paid", order)
            self.produce("lost", order)
            self.dead_letter(self.produce(topic, order | fields, f"k{number}".encode(), partition=2), error, trace)
        self.read()
        letters = dict(DeadLetter.objects.values_list("saga_external_id", "id"))
        return [letters[f"o{number}"] for number in range(before, before + count)]

    def refunding(self, record):
        self.produce("refunded", {"id": json.loads(record.value)["id"]})

    def take_unread(self):
        unread, self._unread = self._unread, []
        return unread

    def read(self):
        current = definitions.active_definitions(fresh=True)
        batch = Batch(current)
        for record in (record for record in self.take_unread() if record.topic in current.catalog.topics):
            place = {"source": CLUSTER, "topic": record.topic, "incarnation": "first", "partition": record.partition}
            stream = Stream.objects.get_or_create(**place)[0]
            batch.add(batch.run_of(stream.pk, record.topic, stream.position), record.offset, record)
        if batch.runs:
            store_batch(batch)
        Topic.objects.bulk_create([Topic(name) for name in current.catalog.topics], ignore_conflicts=True)
        Topic.objects.update(watermark=self.now)

    def work(self, seconds):
        end = self.now + seconds * SECOND
        while self.now < end:
            self.now += TICK
            if self.reading:
                self.read()
            for step in (sweep, time_out_retries, advance_bulks, retry_automatically, self._sender.dispatch_due):
                step(definitions.active_definitions(fresh=True))
        count_late_answers()

    def describe(self, names):
        return {name: TopicState([] if name in self.missing else [0, 0, 0]) for name in names}

    def expect(self, topic, layout):
        pass

    def send(self, records, in_time):
        reports = {}
        for id_, outgoing in records.items():
            self.sent.append(outgoing)
            self.sent_at.append(self.now)
            record = self.produce(
                outgoing.topic, outgoing.value, outgoing.key, outgoing.headers, outgoing.partition or 0
            )
            reports[id_] = Delivered(record.partition, record.offset)
            self.service(record)
        return reports

    def _bearing(self, role, key=None):
        if role not in self._tokens:
            self._tokens[role] = accounts.create_token(f"{role}-token", role)
        return Client(
            headers={"Authorization": f"Bearer {self._tokens[role]}", **({"Idempotency-Key": key} if key else {})}
        )

    def post(self, path, expect, role="operator", key=None, **body):
        response = self._bearing(role, key).post(f"/api/v1{path}", body or "", content_type="application/json")
        assert response.status_code == expect, response.content
        return response.json()

    def fetch(self, path, role="operator", **query):
        return self._bearing(role).get(f"/api/v1{path}", query)

    def get(self, path, role="operator", **query):
        response = self.fetch(path, role, **query)
        assert response.status_code == 200, response.content
        return response.json()

    def status(self, letter_id):
        return self.get(f"/dead-letters/{letter_id}")["status"]

    def signed_in(self, role):
        client = Client()
        client.force_login(accounts.create_account(role, role, None), "django.contrib.auth.backends.ModelBackend")
        return client

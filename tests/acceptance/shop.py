"""One scenario's share of a running monitor: a saga type, its topics, its orchestrator and its payment service."""

import json
import time

from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import OffsetSpec

from harness.servers import wait_until
from tests.support.payment_service import PaymentService, Reaction

STEP_TIMEOUT_SECONDS = 4
CAUSE_SECONDS = 30
"""The monitor promises a stuck saga's cause this long after it has flagged the saga."""
COMMAND_HEADERS = [("trace", b"\xff\x00"), ("__TypeId__", b"orders.ChargeCard")]

_PARTITIONS = {"charge": 2} | dict.fromkeys(
    ("placed", "charged", "declined", "refund", "refunded", "shipped", "lost", "dead"), 1
)
_DEFINITION = """
version: 1
saga: {name}
id: id
timeout: 1h
steps:
  - {{name: place, completed: {name}.placed}}
  - name: pay
    timeout: {timeout}s
    started: {name}.charge
    completed: {name}.charged
    failed: {{topic: {name}.declined, error: why}}
    compensating: {name}.refund
    compensated: {name}.refunded
    {consumer}
  - {{name: ship, completed: {name}.shipped, failed: {name}.lost}}
dead_letters:
  - {{topic: {name}.dead, format: spring}}
"""
_PATIENCE_SECONDS = 180
# Every scenario polls the one web process, which must have time left to answer them.
_POLL_SECONDS = 1


def orders(count, name="order"):
    return [f"{name}-{number}" for number in range(count)]


def once(order_ids):
    """Return the ledger that has each of these orders one time, and no other."""
    return dict.fromkeys(order_ids, 1)


def charge_command(order):
    """Return a command's bytes, which no JSON library would write again in the same way."""
    return f'{{"id":  "{order}", "amount": 1.50, "currency": "EUR"}}'.encode()


class Shop:
    """Plays the orchestrator and the operator. Setting `abandoned` ends any wait."""

    def __init__(self, deployment, admin, name, abandoned, *, names_consumer):
        self.name = name
        self.api = deployment.api
        self.cause_delays = []
        """Each cause that was waited for, with the seconds that it took after the flag."""
        self._deployment, self._admin, self._abandoned = deployment, admin, abandoned
        self._prefix = f"{deployment.prefix}{name}."
        self._services = []
        self.service = self.add_service("payment-service")
        consumer = f"consumer: {self.service.group}" if names_consumer else ""
        definition = _DEFINITION.format(name=name, timeout=STEP_TIMEOUT_SECONDS, consumer=consumer)
        (deployment.definitions / f"{name}.yaml").write_text(definition)

    @property
    def partition_counts(self):
        return {self.topic(name): count for name, count in _PARTITIONS.items()}

    def topic(self, name):
        return self._prefix + name

    def add_service(self, group):
        self._services.append(PaymentService(self._deployment.address, self._prefix, self._prefix + group))
        return self._services[-1]

    def close(self):
        for service in self._services:
            service.stop()

    def wait_for(self, condition, what, timeout=_PATIENCE_SECONDS):
        def check():
            assert not self._abandoned.is_set(), "The test run has ended."
            for service in self._services:
                service.raise_if_crashed()
            return condition()

        return wait_until(check, what, timeout=timeout, interval=_POLL_SECONDS)

    # The orchestrator

    def publish(self, topic, **value):
        self._deployment.send(f"{self.name}.{topic}", value)

    def place(self, *order_ids, partition=None):
        """Place orders and ask for their charges, by default on each partition in turn."""
        producer = self._deployment.producer
        for number, order in enumerate(order_ids):
            chosen = number % _PARTITIONS["charge"] if partition is None else partition
            producer.produce(self.topic("placed"), json.dumps({"id": order}))
            producer.produce(self.topic("charge"), charge_command(order), order, chosen, headers=COMMAND_HEADERS)
        self.wait_for(lambda: producer.flush(_POLL_SECONDS) == 0, "Kafka to take the orders")

    def open(self, service=None):
        """Start a service that has a past: an offset of 1 on each partition of `charge`, and nothing in its books."""
        service = service or self.service
        earlier = orders(_PARTITIONS["charge"], "earlier")
        if not self.end_offsets():
            self.place(*earlier)
        service.start()
        books = self.books(service)
        books.charged.clear()
        books.deliveries.clear()

    def dead_letter(self, *order_ids, partition=None):
        """Place orders that the service dead-letters once. Return their letters when the monitor has them all."""
        self.service.reactions |= dict.fromkeys(order_ids, Reaction.DEAD_LETTER)
        self.place(*order_ids, partition=partition)
        letters = self.wait_for_letters(order_ids, len(order_ids))
        for order in order_ids:
            del self.service.reactions[order]
        return letters

    # What the service and Kafka say

    def books(self, service=None):
        """Return a running service's books, once it has dealt with every command that is in Kafka."""
        service = service or self.service
        self.wait_for(lambda: service.committed == self.end_offsets(), f"{service.group} to read all its commands")
        return service.books

    def end_offsets(self):
        """Return the end of each partition that holds commands."""
        counts = self.partition_counts
        partitions = [TopicPartition(topic, number) for topic in self.service.topics for number in range(counts[topic])]
        answers = self._admin.list_offsets(dict.fromkeys(partitions, OffsetSpec.latest()), request_timeout=60)
        ends = {(each.topic, each.partition): answer.result().offset for each, answer in answers.items()}
        return {partition: end for partition, end in ends.items() if end}

    def commands_in_kafka(self):
        return sum(self.end_offsets().values())

    def group_offsets(self):
        request = [ConsumerGroupTopicPartitions(self.service.group)]
        [answer] = self._admin.list_consumer_group_offsets(request, request_timeout=60).values()
        return {(each.topic, each.partition): each.offset for each in answer.result().topic_partitions}

    def group_members(self):
        [answer] = self._admin.describe_consumer_groups([self.service.group], request_timeout=60).values()
        return [member.client_id for member in answer.result().members]

    # The operator

    def post(self, path, **body):
        """Return the JSON of a POST that must succeed."""
        response = self.api.post(path, json=body)
        assert response.is_success, response.text
        return response.json()

    def risks_that_refuse(self, path, **body):
        """Return the risks of a POST that must be refused as unsafe."""
        response = self.api.post(path, json=body)
        assert response.status_code == 409, response.text
        assert "risks" in response.json(), response.text
        return response.json()["risks"]

    def saga(self, order):
        return self.api.saga(self.name, order) or {}

    def letter(self, letter):
        return self.api.read(f"/dead-letters/{letter['id']}")

    def wait_for_letters(self, order_ids, count):
        def all_letters():
            letters = self.api.items("/dead-letters", type=self.name, status="open")
            found = [letter for letter in letters if letter["saga"] and letter["saga"]["id"] in order_ids]
            return found if len(found) == count else None

        return self.wait_for(all_letters, f"{count} dead letters")

    def wait_for_cause(self, order, kind, *, never=()):
        """Wait for the saga's flag, and then no longer than is promised for this cause. Return the cause."""
        self.wait_for(lambda: self.saga(order).get("stuck"), f"{order} to be stuck")
        flagged_at = time.monotonic()
        seen = []

        def has_cause():
            seen.append(self.saga(order)["cause"])
            assert seen[-1], f"{order} is no longer stuck."
            assert seen[-1]["kind"] not in never, seen[-1]
            # A saga that has yet to be judged is `unknown` too, but names no record.
            is_judged = seen[-1]["kind"] != "unknown" or seen[-1]["topic"] is not None
            return is_judged and seen[-1]["kind"] == kind

        try:
            self.wait_for(has_cause, f"the cause {kind}", timeout=CAUSE_SECONDS)
        except TimeoutError as error:
            error.add_note(f"The last cause was {seen[-1]}")
            raise
        self.cause_delays.append((kind, round(time.monotonic() - flagged_at, 1)))
        return seen[-1]

    def stuck_for(self, kind):
        return {order for _, order in self.api.sagas(type=self.name, cause=kind)}

    def bulk(self, bulk):
        return self.api.read(f"/bulk-retries/{bulk['id']}")

    def wait_for_end(self, bulk):
        """Return the bulk retry once it has stopped sending, and knows what came of all that it sent."""

        def ended():
            latest = self.bulk(bulk)
            return latest if latest["status"] != "running" and not latest["retrying"] else None

        return self.wait_for(ended, "the bulk retry to end")

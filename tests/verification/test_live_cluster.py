"""`verify --kafka` on real Kafka."""

import json
import uuid

import pytest
from confluent_kafka import Producer

from saga_monitor.domain.times import HOUR, MILLISECOND, SECOND
from saga_monitor.kafka import sampling
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.tail import tail
from saga_monitor.store import clock
from tests.discovery.conftest import dead_address  # noqa: F401
from tests.support.commands import run_in_process

DEFINITION = """
version: 1
saga: order
id: id
steps:
  - {name: reserve, completed: reserved, compensated: released}
  - {name: pay, completed: paid, failed: declined}
"""


class Services:
    """Writes records to topics of their own."""

    def __init__(self, kafka):
        self.prefix = f"verify-{uuid.uuid4().hex[:8]}."
        self.topics = []
        self.producer = Producer({"bootstrap.servers": kafka.address})
        self._kafka = kafka

    def create(self, *names):
        topics = [self.prefix + name for name in names]
        self._kafka.create_topics(*topics, partitions=2, config={"retention.ms": "-1"})
        self.topics += topics

    def send(self, topic, saga_id, ago=0, unit=MILLISECOND):
        value = json.dumps({"id": saga_id})
        self.producer.produce(self.prefix + topic, value, partition=0, timestamp=(clock.now() - ago) // unit)
        assert self.producer.flush(120) == 0

    def tail(self, *names, since=None):
        connection = Connection(self._kafka.address, {"bootstrap.servers": self._kafka.address})
        return tail(connection, [self.prefix + name for name in names], since, clock.now)


@pytest.fixture
def services(kafka):
    services = Services(kafka)
    yield services
    kafka.delete_topics(*services.topics)


def ids(records):
    return [json.loads(record.value)["id"] for record in records]


def test_it_judges_the_sagas_since_a_time_and_leaves_no_trace(kafka, services, tmp_path):
    (tmp_path / "order.yaml").write_text(DEFINITION)
    services.create("reserved", "paid", "declined")
    services.send("reserved", "stuck-long-ago", 3 * HOUR)
    services.send("reserved", "under-way", 2 * HOUR)
    services.send("reserved", "good")
    services.send("paid", "good")
    flags = ("--definitions", tmp_path, "--kafka", kafka.address, "--topic-prefix", services.prefix, "--since", "1h")

    # It would outlast the test's time limit if it did not return early.
    passing = run_in_process("verify", *flags, "--wait", "1d", "--settle", "0")
    services.send("declined", "under-way")
    failing = run_in_process("verify", *flags, "--json")

    assert passing.returncode == 0, passing.stdout + passing.stderr
    assert f"does not show, the topic {services.prefix}released" in passing.stderr
    assert failing.returncode == 1
    states = [(saga["id"], saga["state"], saga["began_earlier"]) for saga in json.loads(failing.stdout)["sagas"]]
    assert states == [("under-way", "compensating", True), ("good", "completed", False)]
    admin = kafka.admin()
    assert services.prefix + "released" not in admin.list_topics(timeout=60).topics
    assert not [group for group in admin.list_consumer_groups().result().valid if "-sample-" in group.group_id]


def test_a_tail_gives_each_record_once_also_from_a_topic_that_appears_later(services):
    services.create("first")
    services.send("first", "a")
    with services.tail("first", "second", since=clock.now() - HOUR) as topics:
        before = topics.read_new()
        services.create("second")
        services.send("first", "b")
        services.send("second", "c")

        assert (ids(before), sorted(ids(topics.read_new())), topics.read_new()) == (["a"], ["b", "c"], [])


def test_since_finds_records_whose_timestamps_are_in_seconds(services):
    services.create("first")
    services.send("first", "old", 2 * HOUR, unit=SECOND)
    services.send("first", "new", unit=SECOND)

    with services.tail("first", since=clock.now() - HOUR) as topics:
        assert (ids(topics.read_new()), ids(topics.read_earlier(10))) == (["new"], ["old"])


def test_an_open_transaction_is_noticed_and_its_records_come_once_it_commits(kafka, services):
    services.create("first")
    services.producer = Producer({"bootstrap.servers": kafka.address, "transactional.id": services.prefix})
    services.producer.init_transactions(120)
    services.producer.begin_transaction()
    services.send("first", "a")
    with services.tail("first") as topics:
        assert (topics.read_new(), topics.held_back) == ([], {services.prefix + "first"})
        services.producer.commit_transaction(120)
        records = topics.read_new()
        while topics.held_back:
            records += topics.read_new()

        assert ids(records) == ["a"]


@pytest.mark.slow
def test_a_cluster_that_does_not_answer_is_an_error(monkeypatch, dead_address, tmp_path):  # noqa: F811
    monkeypatch.setattr(sampling, "PATIENCE_SECONDS", 1)
    (tmp_path / "order.yaml").write_text(DEFINITION)

    found = run_in_process("verify", "--definitions", tmp_path, "--kafka", dead_address, "--wait", "1d")

    assert (found.returncode, found.stdout) == (2, "")
    assert f"Error: Kafka at {dead_address} does not answer" in found.stderr

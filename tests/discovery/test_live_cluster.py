"""`discover` and `check` on real Kafka."""

import uuid

import pytest
from confluent_kafka import Producer

from saga_monitor.config.errors import InputError
from saga_monitor.kafka import sampling
from saga_monitor.kafka.connection import Connection
from tests.discovery.scoring import CASES, NOW, case
from tests.support.commands import run


@pytest.fixture(scope="module")
def prefix(kafka):
    prefix = f"discover-{uuid.uuid4().hex[:8]}."
    records = sorted(case("nameless-replies")[0], key=lambda record: record.time)
    topics = {prefix + record.topic for record in records} | {prefix + "empty"}
    kafka.create_topics(*topics, partitions=2, config={"retention.ms": "-1"})
    producer = Producer({"bootstrap.servers": kafka.address, "transactional.id": prefix})
    producer.init_transactions(120)
    for end, batch in ((producer.abort_transaction, records[:5]), (producer.commit_transaction, records)):
        producer.begin_transaction()
        for number, record in enumerate(batch):
            producer.produce(prefix + record.topic, record.value, partition=number % 2, timestamp=record.timestamp)
        producer.flush(120)
        end(120)
    yield prefix
    kafka.delete_topics(*topics)


def footprint(kafka, prefix):
    admin = kafka.admin()
    groups = [group.group_id for group in admin.list_consumer_groups().result().valid if "sample" in group.group_id]
    return groups, sorted(topic for topic in admin.list_topics(timeout=60).topics if topic.startswith(prefix))


def test_discover_reads_committed_records_and_leaves_no_trace(kafka, prefix, tmp_path):
    before = footprint(kafka, prefix)

    found = run("discover", "--kafka", kafka.address, "--topics", f"^{prefix}", "--out", tmp_path)

    assert "104 records: 104 matched" in found.stdout, found.stderr
    assert "20 sagas (4 pending, 4 completed, 12 failed)" in found.stdout
    assert footprint(kafka, prefix) == before == ([], before[1])


def test_check_names_a_topic_that_is_missing_and_does_not_create_it(kafka, prefix, tmp_path):
    text = (CASES / "nameless-replies" / "definitions" / "order_commands.yaml").read_text()
    (tmp_path / "a.yaml").write_text(text.replace("inventory-commands", "inventory-comands"))
    before = footprint(kafka, prefix)

    found = run("check", "--definitions", tmp_path, "--kafka", kafka.address, "--topic-prefix", prefix)

    assert f"{prefix}inventory-comands. Did you mean {prefix}inventory-commands?" in found.stdout, found.stderr
    assert "92 records: 92 matched" in found.stdout
    assert footprint(kafka, prefix) == before


def test_a_bounded_sample_is_the_newest_span_of_time_on_every_topic(kafka, prefix):
    connection = Connection(kafka.address, {"bootstrap.servers": kafka.address})

    found = sampling.sample(connection, lambda topic: topic.startswith(prefix), 60, NOW, lambda _: None)

    times = sorted(record.time for record in found.records)
    assert 10 < len(times) <= 60
    assert times == sorted(record.time for record in case("nameless-replies")[0])[-len(times) :]
    assert found.busiest.startswith(prefix)


def test_a_cluster_that_is_unavailable_is_named(monkeypatch, dead_address):
    monkeypatch.setattr(sampling, "PATIENCE_SECONDS", 2)
    address = dead_address

    with pytest.raises(InputError, match=f"Kafka at {address} does not answer"):
        sampling.sample(Connection(address, {"bootstrap.servers": address}), bool, 10, NOW, lambda _: None)


def test_discover_names_a_topic_outside_its_choice_that_holds_the_same_ids(kafka, prefix, tmp_path):
    before = footprint(kafka, prefix)

    found = run(
        *("discover", "--kafka", kafka.address, "--topic-prefix", prefix, "--out", tmp_path),
        *("--topics", "order-|payment-|responses"),
    )

    assert f"{prefix}inventory-commands: 12 of 12 records hold ids of " in found.stdout, found.stderr
    assert footprint(kafka, prefix) == before

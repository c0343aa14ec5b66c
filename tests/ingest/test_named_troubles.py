"""Health and `/readyz` name an open transaction, and a producer whose clock runs behind."""

import time

import pytest
from confluent_kafka import Producer
from django.test import Client

from harness.servers import wait_until
from saga_monitor.domain.times import MINUTE, SECOND
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.late_timestamps import LateTimestampWatch
from saga_monitor.services.ingest.watermarks import WatermarkTracker
from saga_monitor.store.models import Stream
from tests.support.builders import START, letter, record


class LaggingCluster:
    """A Kafka in which `charge` ends at 10, and can be read up to `stable_end`."""

    def __init__(self, stable_end):
        self._stable_end = stable_end

    def describe(self, names):
        return {name: TopicState([10 if name == "charge" else 0], "id") for name in names}

    def stable_ends(self, partition_ids):
        return dict.fromkeys(partition_ids, self._stable_end)


def readyz():
    return Client().get("/readyz").json()


@pytest.mark.parametrize(("stable_end", "is_named"), [(4, True), (7, False), (10, False)])
def test_an_open_transaction_is_named_only_where_the_monitor_has_read_up_to_it(store, stable_end, is_named):
    tracker = WatermarkTracker(LaggingCluster(stable_end))
    for _ in range(3):
        store.clock.now += 10 * SECOND
        tracker.refresh(active_definitions(fresh=True).catalog.topics)
        Stream.objects.filter(topic="charge").update(position=4)
    problems = readyz()["problems"]
    assert problems[0].startswith("An open Kafka transaction holds charge back: partition 0") == is_named
    assert ("Runbook: docs/operations.md#an-open-kafka-transaction" in problems[0]) == is_named
    assert "behind" in problems[-1]


@pytest.mark.parametrize(
    ("new_record", "stored_to", "is_named"),
    [
        (record("charged", 0), 0, True),
        (record("charged", 19), 0, False),
        (record("charged", 0), 1, False),
        (letter("charge", 0), 0, False),
    ],
    ids=["late", "in time", "stored before the watermark", "dead letter"],
)
def test_a_record_that_came_long_after_its_timestamp_is_a_warning(store, new_record, stored_to, is_named):
    store.wait(0)
    batch = store.batch([new_record])
    watch = LateTimestampWatch()
    watch.look_at(batch, {new_record.topic: START + 20 * SECOND}, dict.fromkeys(batch.partitions, stored_to))
    watch.report()
    assert readyz()["status"] == "ok"
    assert ("a record reached charged at least 20 s after its timestamp" in str(readyz())) == is_named
    store.clock.now += 6 * MINUTE
    assert "warnings" not in readyz()


def test_late_topics_share_one_warning_which_tells_of_the_worst(store):
    store.wait(0)
    batch = store.batch([record("charge", 0), record("charged", 0)])
    watch = LateTimestampWatch()
    watermarks = {"charge": START + 20 * SECOND, "charged": START + 5 * MINUTE}
    watch.look_at(batch, watermarks, dict.fromkeys(batch.partitions, 0))
    watch.report()
    [warning] = readyz()["warnings"]
    assert "reached charged at least 5 min after its timestamp. That is more than MAX_CLOCK_LAG" in warning
    assert warning.endswith("late in charge too. Runbook: docs/operations.md#a-producers-clock-runs-behind")


@pytest.mark.external
def test_both_are_noticed_on_a_real_cluster(make_deployment):
    deployment = make_deployment("sqlite")
    deployment.monitor.env["SAGA_MONITOR_MAX_LAG"] = "3s"
    deployment.start_payments()
    deployment.send("charged", {"id": "late"}, timestamp=round((time.time() - 600) * 1000))
    producer = Producer({"bootstrap.servers": deployment.address, "transactional.id": deployment.prefix})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(deployment.prefix + "charge", b'{"id": "open"}')
    assert producer.flush(60) == 0
    wait_until(lambda: "open Kafka transaction" in str(deployment.monitor.problems()), "the transaction to be named")
    producer.abort_transaction(60)
    deployment.monitor.wait_until_ready()
    assert "clock may run behind" in deployment.api.get(deployment.monitor.url + "/readyz").text

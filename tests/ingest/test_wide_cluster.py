"""What a wide cluster costs, in requests and queries, and that the savings move no watermark too far."""

import uuid
from functools import partial

import pytest
from confluent_kafka import Producer

from harness.servers import wait_until
from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.times import MILLISECOND, SECOND
from saga_monitor.kafka.cluster import Cluster, TopicState
from saga_monitor.kafka.connection import Connection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.deadlines import sweep
from saga_monitor.services.ingest.watermarks import WatermarkTracker, awaited_topics
from saga_monitor.store import sql
from saga_monitor.store.models import KafkaOutage, Stream, Topic
from saga_monitor.store.streams import progress_mark
from saga_monitor.workers.batch_writer import Layout
from tests.support.app import ORDER
from tests.support.definitions import install

TOPICS = [f"topic-{number}" for number in range(4)]
TICK = 350 * MILLISECOND


class WideCluster:
    """A cluster of four topics with its tracker. `asked` has the topics of each request."""

    def __init__(self, store, partitions=900):
        self.ends = {name: [0] * partitions for name in TOPICS}
        self.awaited, self.broken, self.asked = [], set(), []
        self._clock, self._tracker = store.clock, WatermarkTracker(self)
        self.tick()
        self.asked.clear()

    def describe(self, names):
        self.asked.append(sorted(names))
        down = TopicState(problem="no answer", reachable=False)
        return {name: down if name in self.broken else TopicState(list(self.ends[name]), "id") for name in names}

    def stable_ends(self, partition_ids):
        return {}

    def tick(self, times=1):
        for _ in range(times):
            self._clock.now += TICK
            self._tracker.refresh(TOPICS, lambda: self.awaited)


def watermark(topic):
    return Topic.objects.get(name=topic).watermark


@pytest.mark.parametrize(("partitions", "requests"), [(3, 24), (900, 2)])
def test_an_idle_cluster_is_asked_less_often_only_if_it_is_wide(store, partitions, requests):
    cluster = WideCluster(store, partitions)
    cluster.tick(24)
    assert cluster.asked == [TOPICS] * requests


def test_an_awaited_topic_is_asked_about_at_once_and_alone(store):
    cluster = WideCluster(store)
    rested_at = store.clock.now
    cluster.awaited = ["topic-1"]
    cluster.tick(2)
    assert cluster.asked == [["topic-1"]] * 2
    assert (watermark("topic-1"), watermark("topic-2")) == (store.clock.now, rested_at)


def test_a_watermark_stands_until_the_record_is_stored_and_then_moves_before_kafka_answers(store):
    cluster = WideCluster(store)
    before = store.clock.now
    cluster.ends["topic-1"][899] = 1
    cluster.tick(14)
    assert watermark("topic-1") == before < watermark("topic-2")

    Stream.objects.filter(topic="topic-1", partition=899).update(position=1)
    last_sample = store.clock.now
    cluster.describe = lambda names: 1 / 0
    cluster.awaited = ["topic-1"]
    with pytest.raises(ZeroDivisionError):
        cluster.tick()
    assert watermark("topic-1") == last_sample


@pytest.mark.parametrize(("broken", "outages"), [(["topic-1"], 0), (TOPICS, 1)])
def test_the_resting_topics_tell_whether_an_awaited_topics_failure_is_an_outage(store, broken, outages):
    cluster = WideCluster(store)
    cluster.awaited, cluster.broken = ["topic-1"], set(broken)
    describe = cluster.describe

    def slowly(names):
        store.clock.now += SECOND
        return describe(names)

    cluster.describe = slowly
    cluster.tick()
    assert KafkaOutage.objects.count() == outages


def test_topics_are_awaited_from_a_deadline_until_its_flag_and_while_a_send_is_queued(app):
    awaited = partial(awaited_topics, active_definitions())
    app.kafka.produce("hold", {"id": "a"})
    app.run_for(3)
    assert not awaited()
    app.clock.now += 3 * SECOND
    assert "held" in awaited()
    app.run_for(1)
    assert not awaited()

    [letter] = app.failed_refunds()
    app.skip(600)
    assert not awaited()
    app.post(f"/dead-letters/{letter}/retry", 202)
    assert "refunded" in awaited()


def test_an_idle_sweep_asks_about_all_types_in_one_query(app, monkeypatch):
    install(
        [
            DefinitionFile(f"{name}.yaml", ORDER.replace("saga: order", f"saga: {name}").replace(" MORE", ""))
            for name in ("order", "other")
        ]
    )
    asked = []
    least_of_each = sql.least_of_each
    monkeypatch.setattr(sql, "least_of_each", lambda *given: asked.append(sorted(given[-1])) or least_of_each(*given))
    sweep(active_definitions())
    assert asked == [["order", "other"]]


def test_the_layout_fetches_its_streams_only_when_one_has_moved(app):
    app.kafka.produce("hold", {"id": "a"})
    app.ingest()
    Topic.objects.update(partitions=1, incarnation="first")
    first = Layout.read()
    assert Layout.read(first).streams is first.streams
    app.kafka.produce("hold", {"id": "b"})
    app.ingest()
    assert Layout.read(first).streams["hold", 0].position == first.streams["hold", 0].position + 1
    Topic.objects.update(incarnation="second")
    assert not Layout.read(first).streams


def test_the_queries_for_a_wide_cluster_work_on_postgresql(postgres_app):
    postgres_app.kafka.produce("hold", {"id": "a"})
    postgres_app.run_for(0.25)
    assert progress_mark()[::2] == (1, 2)
    postgres_app.clock.now += 6 * SECOND
    assert "held" in awaited_topics(active_definitions())
    postgres_app.run_for(0.5)
    assert not awaited_topics(active_definitions())
    assert postgres_app.get("/sagas/order/a")["stuck"]


def test_the_cheap_end_offsets_include_an_open_transaction(kafka, monkeypatch):
    monkeypatch.setattr("saga_monitor.kafka.cluster.WIDE_PARTITIONS", 1)
    topic = f"wide-{uuid.uuid4().hex}"
    kafka.create_topics(topic)
    producer = Producer({"bootstrap.servers": kafka.address, "transactional.id": topic})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, b"{}", partition=1)
    producer.flush(60)
    cluster = Cluster(Connection(kafka.address, {"bootstrap.servers": kafka.address}), lambda: topic)
    wait_until(lambda: len(cluster.describe([topic])[topic].ends) == 3, "every partition's end")
    monkeypatch.setattr(cluster.admin, "list_offsets", None)
    assert cluster.describe([topic])[topic].ends == [0, 1, 0]
    producer.abort_transaction(60)

import pytest

from saga_monitor.domain.times import SECOND
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.services.ingest.watermarks import WatermarkTracker
from saga_monitor.store.models import Topic


class Process:
    """Stands for one process: its own tracker, and its own connection to a Kafka with one empty topic."""

    def __init__(self, store):
        self.problem, self.asked = "", 0
        self._store, self._tracker = store, WatermarkTracker(self)

    def describe(self, names):
        self.asked += 1
        return {name: TopicState([] if self.problem else [0], "id", self.problem) for name in names}

    def refresh(self, after_seconds):
        self._store.clock.now += round(after_seconds * SECOND)
        self._tracker.refresh(["reserve"])


@pytest.fixture
def pair(store):
    return Process(store), Process(store)


def test_one_process_tracks_the_watermarks_for_all_and_another_takes_over_when_it_stops(store, pair):
    first, second = pair
    for _ in range(5):
        first.refresh(0.2)
        second.refresh(0.15)
    assert (first.asked, second.asked) == (5, 0)
    second.refresh(0.6)
    assert (second.asked, Topic.objects.get().watermark) == (1, store.clock.now)


def test_a_process_that_kafka_does_not_answer_keeps_no_other_from_asking(store, pair):
    first, second = pair
    first.problem = "no route"
    first.refresh(0.2)
    second.refresh(0.15)
    assert Topic.objects.values_list("watermark", "problem").get() == (store.clock.now, "")

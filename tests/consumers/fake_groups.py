"""Consumer groups for the in-process app. The real tracker and judge run against them."""

from collections import Counter

from saga_monitor.domain.times import SECOND
from saga_monitor.kafka.cluster import TopicState
from saga_monitor.kafka.consumer_groups import CommittedOffsets, GroupListing
from saga_monitor.services.consumers import tracker
from saga_monitor.services.consumers.cause_judge import CauseJudge
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.deadlines import sweep
from tests.support.fake_kafka import PARTITIONS

ROUND_SECONDS = 2


class FakeGroups:
    """Plays the cluster's groups.

    - `members` is the listing: whether each group has members. `listing_problem` goes with it.
    - `problems` are the groups whose offsets cannot be read, and `outage` makes the whole cluster unreachable.
    - `asked` counts the requests for each group's offsets.
    """

    def __init__(self, app, monkeypatch):
        self.app = app
        self.members = {}
        self.listing_problem = ""
        self.problems = {}
        self.outage = ""
        self.asked = Counter()
        self._offsets = {}
        self._ends = Counter()
        monkeypatch.setattr(tracker, "list_groups", lambda *_: GroupListing(dict(self.members), self.listing_problem))
        monkeypatch.setattr(tracker, "OffsetFetcher", lambda *_, **__: _Fetcher(self))
        self.tracker = tracker.ConsumerGroupTracker(None, self)

    def produce(self, topic, saga_id, partition=0):
        record = self.app.kafka.produce(topic, {"id": saga_id}, partition=partition)
        self._ends[topic, partition] = record.offset + 1
        return record

    def commit(self, group, record, *, past=True):
        """Commit the offset after this record or, without `past`, its own."""
        self._offsets.setdefault(group, {})[record.topic, record.partition] = record.offset + past

    def start(self, group, topic="pay"):
        """Give a group members, and an offset at the end of each partition of the topic."""
        self.members[group] = True
        self._offsets.setdefault(group, {}).update({(topic, n): self._ends[topic, n] for n in range(PARTITIONS)})

    def delete(self, group):
        del self.members[group], self._offsets[group]

    def run_for(self, seconds, each_round=lambda: None):
        """Let time pass, a round of the tracker at a time, and then judge the causes."""
        for _ in range(seconds // ROUND_SECONDS):
            each_round()
            self.app.clock.now += ROUND_SECONDS * SECOND
            self.tracker.refresh(active_definitions())
        if self.app.ingesting:
            self.app.ingest()
        sweep(active_definitions(fresh=True))
        judge = CauseJudge()
        while judge.advance(active_definitions()):
            pass

    def cause(self, saga_id, saga_type="order"):
        return self.app.get(f"/sagas/{saga_type}/{saga_id}")["cause"]

    def describe(self, names):
        if self.outage:
            return {name: TopicState(problem=self.outage, reachable=False) for name in names}
        return {name: TopicState([self._ends[name, n] for n in range(PARTITIONS)]) for name in names}

    def answer(self, group):
        self.asked[group] += 1
        if group in self.problems:
            return CommittedOffsets(group, {}, self.problems[group])
        return CommittedOffsets(group, dict(self._offsets.get(group, {})))


class _Fetcher:
    def __init__(self, groups):
        self._groups = groups
        self._requested = []

    def request(self, group, partitions):
        self._requested.append(group)

    def collect(self, wait_seconds):
        requested, self._requested = self._requested, []
        return [self._groups.answer(group) for group in requested]

    def keep_only(self, groups):
        pass

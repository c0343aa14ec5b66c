"""The loops that follow the services' consumer groups, and judge why sagas are stuck. They send nothing."""

import threading

from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection
from saga_monitor.services.consumers.cause_judge import CauseJudge
from saga_monitor.services.consumers.tracker import ConsumerGroupTracker
from saga_monitor.services.definitions import active_definitions, group_id
from saga_monitor.workers.loop import Loop

# The tracker keeps its own pace. This is how soon it notices a send that waits for it.
_TRACKER_SECONDS = 0.25
_JUDGE_SECONDS = 1


class _TrackerLoop(Loop):
    """Closes the tracker's Kafka clients when it stops."""

    def __init__(self, tracker: ConsumerGroupTracker, stop: threading.Event) -> None:
        super().__init__("consumer groups", lambda: tracker.refresh(active_definitions()), _TRACKER_SECONDS, stop)
        self._tracker = tracker

    def run(self) -> None:
        super().run()
        self._tracker.close()


def consumer_loops(connection: Connection, stop: threading.Event) -> list[Loop]:
    """Make the loops. They are two, so that causes are still judged while Kafka is slow to answer."""
    judge = CauseJudge()
    return [
        _TrackerLoop(ConsumerGroupTracker(connection, Cluster(connection, group_id)), stop),
        Loop("stuck causes", lambda: judge.advance(active_definitions()), _JUDGE_SECONDS, stop),
    ]

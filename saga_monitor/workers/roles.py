"""Lists the loops that make up the `ingest` and `work` roles."""

import threading
from collections.abc import Collection
from functools import partial

from django.conf import settings

from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection
from saga_monitor.services.definitions import active_definitions, group_id
from saga_monitor.services.ingest.deadlines import sweep
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.services.ingest.set_aside import retry_set_aside
from saga_monitor.services.ingest.watermarks import WatermarkTracker, awaited_topics
from saga_monitor.services.monitoring.retired_types import RetiredTypeWatcher
from saga_monitor.services.outbox.timeouts import time_out_retries
from saga_monitor.workers.consumers import consumer_loops
from saga_monitor.workers.ingest import ingest
from saga_monitor.workers.loop import Loop
from saga_monitor.workers.outbox import outbox_loops

# The pauses between a loop's rounds. These two must both fit well into the 2 s within which a stuck saga is flagged.
_WATERMARK_SECONDS = 0.35
_SWEEP_SECONDS = 0.25
# Ingest returns only when the partitions have changed or none exists yet, so it is started again soon.
_INGEST_RESTART_SECONDS = 0.1
# These two pause only when they have nothing to do.
_REBUILD_SECONDS = 1
_RETENTION_SECONDS = 2
_RETIRED_SECONDS = 3
_SET_ASIDE_SECONDS = 3


def _apply_retention() -> bool:
    monitor = settings.MONITOR
    return apply_retention(
        monitor.retention, unmatched=monitor.unmatched_retention, tombstones=monitor.tombstone_retention
    )


def _track_watermarks(tracker: WatermarkTracker) -> None:
    definitions = active_definitions()
    tracker.refresh(definitions.catalog.topics, partial(awaited_topics, definitions))


def loops_for(roles: Collection[str], stop: threading.Event) -> list[Loop]:
    """Build the loops of these roles, without starting them. The `web` role has none."""
    if not {"ingest", "work"} & set(roles):
        return []
    connection = Connection.from_settings(settings.MONITOR)
    cluster = Cluster(connection, group_id)
    tracker = WatermarkTracker(cluster)
    # Both roles track the watermarks, so that lag is still measured when every ingest process is down.
    loops = [Loop("watermarks", partial(_track_watermarks, tracker), _WATERMARK_SECONDS, stop)]
    if "ingest" in roles:
        # With every role in one process there is nobody to share with, and no group to wait for.
        shared = "web" not in roles
        loops.append(Loop("ingest", partial(ingest, connection, stop, shared=shared), _INGEST_RESTART_SECONDS, stop))
    if "work" in roles:
        retired = RetiredTypeWatcher(cluster)
        loops += [
            Loop("sweep", lambda: sweep(active_definitions(fresh=True)), _SWEEP_SECONDS, stop),
            Loop("retry timeouts", lambda: time_out_retries(active_definitions()), _SWEEP_SECONDS, stop),
            Loop("rebuild", advance_rebuild, _REBUILD_SECONDS, stop),
            Loop("retention", _apply_retention, _RETENTION_SECONDS, stop),
            Loop("retired types", lambda: retired.refresh(active_definitions()), _RETIRED_SECONDS, stop),
            Loop("set-aside records", retry_set_aside, _SET_ASIDE_SECONDS, stop),
            *consumer_loops(connection, stop),
        ]
        if not settings.MONITOR.read_only:
            loops += outbox_loops(connection, stop)
    return loops

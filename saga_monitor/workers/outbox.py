"""The loops that send to Kafka. A read-only monitor has none of them."""

import threading

from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.courier import Courier
from saga_monitor.kafka.lookup import Lookup
from saga_monitor.services.bulks.bulk_outcomes import count_late_answers
from saga_monitor.services.bulks.bulk_running import advance_bulks
from saga_monitor.services.definitions import group_id
from saga_monitor.services.retries.audiences import AudienceSurvey
from saga_monitor.services.retries.auto_retry import retry_automatically
from saga_monitor.services.retries.send_recovery import recover_sends
from saga_monitor.services.retries.sending import Sender
from saga_monitor.workers.loop import Loop


def outbox_loops(connection: Connection, stop: threading.Event) -> list[Loop]:
    cluster = Cluster(connection)
    lookup = Lookup(connection, cluster, group_id())
    return [
        Loop("send", Sender(cluster, Courier(connection)).send_due, 0.1, stop),
        Loop("send recovery", lambda: recover_sends(cluster, lookup), 1, stop),
        Loop("bulk retries", advance_bulks, 0.25, stop),
        Loop("late answers", count_late_answers, 3, stop),
        Loop("automatic retries", retry_automatically, 0.5, stop),
        Loop("consumer groups", AudienceSurvey(connection, cluster).survey, 1, stop),
    ]

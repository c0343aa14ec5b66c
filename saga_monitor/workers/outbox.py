"""The loops that send to Kafka. A read-only monitor has none of them."""

import threading

from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.courier import Courier
from saga_monitor.kafka.lookup import Lookup
from saga_monitor.services.definitions import group_id
from saga_monitor.services.send_recovery import recover_sends
from saga_monitor.services.sending import Sender
from saga_monitor.workers.loop import Loop


def outbox_loops(connection: Connection, stop: threading.Event) -> list[Loop]:
    cluster = Cluster(connection)
    lookup = Lookup(connection, cluster, group_id())
    return [
        Loop("send", Sender(cluster, Courier(connection)).send_due, 0.1, stop),
        Loop("send recovery", lambda: recover_sends(cluster, lookup), 1, stop),
    ]

"""The loops that send to Kafka. A read-only monitor has none of them."""

import threading

from saga_monitor.kafka.cluster import Cluster
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.delivery_check import DeliveryCheck
from saga_monitor.kafka.producer import RetryProducer
from saga_monitor.services.bulk_actions.outcomes import count_late_answers
from saga_monitor.services.bulk_actions.scheduler import advance_bulks
from saga_monitor.services.dead_letters.auto_retry import retry_automatically
from saga_monitor.services.definitions import active_definitions, group_id
from saga_monitor.services.outbox.dispatch import OutboxDispatcher
from saga_monitor.services.outbox.recovery import recover_messages
from saga_monitor.workers.loop import Loop


def outbox_loops(connection: Connection, stop: threading.Event) -> list[Loop]:
    """Make the loops, each with the seconds that it pauses when it has nothing to do."""
    cluster = Cluster(connection)
    delivery_check = DeliveryCheck(connection, cluster, group_id())
    dispatcher = OutboxDispatcher(cluster, RetryProducer(connection))
    return [
        Loop("send", lambda: dispatcher.dispatch_due(active_definitions(fresh=True)), 0.1, stop),
        Loop("send recovery", lambda: recover_messages(cluster, delivery_check), 1, stop),
        Loop("bulk retries", lambda: advance_bulks(active_definitions()), 0.25, stop),
        Loop("late answers", count_late_answers, 3, stop),
        Loop("automatic retries", lambda: retry_automatically(active_definitions()), 0.5, stop),
    ]

"""Lists the records that could not be stored, without their content."""

from dataclasses import dataclass

from django.db.models import Count

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.times import Micros
from saga_monitor.store import set_aside_rows
from saga_monitor.store.models import SetAsideRecord


@dataclass(frozen=True)
class SetAside:
    """Where such a record is in Kafka, which sagas lack it, and why."""

    topic: str
    partition: int
    offset: int
    sagas: list[SagaKey]
    cause: str
    since: Micros


def oldest_set_aside(limit: int) -> list[SetAside]:
    columns = ("stream__topic", "stream__partition", "offset", "sagas", "cause", "set_aside_at")
    return [
        SetAside(topic, partition, offset, set_aside_rows.unpack_keys(sagas), cause, since)
        for topic, partition, offset, sagas, cause, since in SetAsideRecord.objects.order_by("id").values_list(
            *columns
        )[:limit]
    ]


def set_aside_by_topic() -> dict[str, int]:
    """Count them by topic. A topic with none is left out."""
    return dict(SetAsideRecord.objects.values_list("stream__topic").annotate(records=Count("id")))

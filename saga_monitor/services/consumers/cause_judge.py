"""Judges why the stuck sagas are stuck, a queue at a time, and stores the causes with their counts."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from operator import attrgetter

from django.conf import settings
from django.db.models import Exists, OuterRef, QuerySet, Subquery

from saga_monitor.domain.record import PartitionId
from saga_monitor.domain.stuck_causes import (
    CAUSE_BY_EVIDENCE,
    NO_END,
    TOPIC_RECREATED,
    CauseKind,
    Evidence,
    OffsetRange,
    PartitionFacts,
    causes_on_partition,
)
from saga_monitor.domain.times import SECOND, Micros
from saga_monitor.live.changes import Subject
from saga_monitor.live.publisher import publisher
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.consumers.stuck_steps import causes_transaction, outdated_saga_ids, update_stuck_steps
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.store import clock
from saga_monitor.store.models import Saga, StoredRecord, StuckCause, StuckQueue, StuckStep, Topic
from saga_monitor.store.models.sagas import NO_SIGNAL

# The sagas whose awaited records are looked for in one go. They are few enough that ingest never waits long.
_CHUNK_SAGAS = 500
# Comparing very many stuck sagas with their rows is slow, and so is counting them. Each gets a twentieth of the time.
_PAUSE_FACTOR = 20
_MAX_PAUSE_SECONDS = 10
# Causes that have not changed are stamped this often, since readers do not trust old ones.
_CONFIRM_INTERVAL = 10 * SECOND
# No index finds a record by its offset. The head of a partition is looked for among this many records before the first
# that a stuck saga waits on.
_HEAD_SEARCH_RECORDS = 500_000

_content = attrgetter(
    *("queue_id", "start", "end", "sagas", "kind", "summary", "detail", "group"),
    *("head_offset", "head_saga_type", "head_saga_id"),
)


class _Pacer:
    """Keeps a task that is repeated to a small share of the time."""

    def __init__(self) -> None:
        self._not_before = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._not_before

    def note_run(self, began: float) -> None:
        self._not_before = began + min(_PAUSE_FACTOR * (time.monotonic() - began), _MAX_PAUSE_SECONDS)


class CauseJudge:
    """Keeps the stored causes up to date. It asks the store and never Kafka."""

    def __init__(self) -> None:
        self._outdated: list[int] = []
        self._comparing = _Pacer()
        self._judging = _Pacer()

    def advance(self, definitions: ActiveDefinitions) -> bool:
        """Look at one chunk of the sagas that have changed, judge every queue, and say whether more are waiting."""
        if not self._outdated and self._comparing.is_due():
            began = time.monotonic()
            self._outdated = outdated_saga_ids(definitions)
            self._comparing.note_run(began)
        chunk, self._outdated = self._outdated[:_CHUNK_SAGAS], self._outdated[_CHUNK_SAGAS:]
        if chunk:
            update_stuck_steps(definitions, chunk)
        if self._judging.is_due() or (chunk and not self._outdated):
            began = time.monotonic()
            judge_queues(definitions)
            self._judging.note_run(began)
        return bool(self._outdated)


def judge_queues(definitions: ActiveDefinitions) -> None:
    """Judge every queue, and store the causes if any has changed."""
    now = clock.now()
    queues = list(StuckQueue.objects.select_related("stream").order_by("id"))
    if not queues:
        return
    stored = list(StuckCause.objects.order_by("queue", "start"))
    judgement = _Judgement(definitions, now, stored)
    causes = [cause for queue in queues for cause in judgement.causes_of(queue)]

    has_changed = list(map(_content, causes)) != list(map(_content, stored))
    has_empty_queue = len({cause.queue_id for cause in causes}) < len(queues)
    is_confirmed = all(now - cause.judged_at < _CONFIRM_INTERVAL for cause in stored)
    if is_confirmed and not has_changed and not has_empty_queue:
        return
    with causes_transaction():
        # Another process may have judged later than this one.
        if StuckCause.objects.filter(judged_at__gt=now).exists():
            return
        StuckCause.objects.all().delete()
        StuckCause.objects.bulk_create(causes, batch_size=500)
        StuckQueue.objects.filter(~Exists(StuckStep.objects.filter(queue=OuterRef("id")))).delete()
    if has_changed:
        publisher.publish(subjects=[Subject.CAUSES])


def last_awaited_offsets() -> dict[PartitionId, int]:
    """Give, for each partition, the highest offset that a stuck saga waits on."""
    offsets = StuckStep.objects.filter(queue=OuterRef("id")).order_by("-offset").values("offset")
    queues = StuckQueue.objects.filter(evidence=Evidence.IN_KAFKA).annotate(last=Subquery(offsets[:1]))
    highest: dict[PartitionId, int] = {}
    for topic, partition, last in queues.values_list("stream__topic", "stream__partition", "last"):
        if last is not None:
            highest[topic, partition] = max(last, highest.get((topic, partition), 0))
    return highest


class _Judgement:
    """Judges queues by one snapshot of the store."""

    def __init__(self, definitions: ActiveDefinitions, now: Micros, stored: list[StuckCause]) -> None:
        self._definitions = definitions
        self._now = now
        self._positions = ConsumerPositions()
        self._watermarks = Watermarks(definitions)
        self._last_awaited = last_awaited_offsets()
        self._incarnations: Mapping[str, str] = dict(Topic.objects.values_list("name", "incarnation"))
        self._blocked_before = {
            (cause.queue_id, cause.start): cause for cause in stored if cause.kind == CauseKind.PARTITION_BLOCKED
        }

    def causes_of(self, queue: StuckQueue) -> Iterator[StuckCause]:
        """Yield an unsaved cause for each range of the queue's offsets that has sagas."""
        for start, end, cause in self._ranges(queue):
            steps = StuckStep.objects.filter(queue=queue, offset__gte=start, offset__lt=end)
            if sagas := steps.count():
                row = StuckCause(queue=queue, start=start, end=end, sagas=sagas, judged_at=self._now, **asdict(cause))
                if cause.kind == CauseKind.PARTITION_BLOCKED:
                    self._name_head(row, steps)
                yield row

    def _ranges(self, queue: StuckQueue) -> list[OffsetRange]:
        stream = queue.stream
        if queue.evidence != Evidence.IN_KAFKA or stream is None:
            return [OffsetRange(0, NO_END, CAUSE_BY_EVIDENCE[Evidence(queue.evidence)])]
        if (self._incarnations.get(stream.topic) or stream.incarnation) != stream.incarnation:
            return [OffsetRange(0, NO_END, TOPIC_RECREATED)]
        definition = self._definitions.known.get(queue.saga_type)
        facts = PartitionFacts(
            partition=(stream.topic, stream.partition),
            readers=self._positions.readers(definition, queue.awaited_step, stream.topic),
            groups=self._positions.watched_groups,
            last_awaited=self._last_awaited,
            now=self._now,
            monitor_is_behind=self._now - self._watermarks.of_type(queue.saga_type) > settings.MONITOR.max_lag,
        )
        return causes_on_partition(facts)

    def _name_head(self, cause: StuckCause, steps: QuerySet[StuckStep]) -> None:
        """Fill in the record at the head of a blocked partition. It is looked for once for each offset."""
        before = self._blocked_before.get((cause.queue_id, cause.start))
        if before and before.summary == cause.summary:
            cause.head_offset = before.head_offset
            cause.head_saga_type, cause.head_saga_id = before.head_saga_type, before.head_saga_id
            return
        first_awaited = steps.order_by("offset").values_list("record_id", flat=True).first() or 0
        # A group that has never committed can only be at the first record, if the monitor has that.
        if head := _record_at(cause.queue.stream_id or 0, cause.head_offset or 0, first_awaited):
            cause.head_offset, saga_id = head
            saga = Saga.objects.filter(id=saga_id or 0).exclude(state=NO_SIGNAL).values_list("type", "external_id")
            cause.head_saga_type, cause.head_saga_id = saga.first() or (None, None)


def _record_at(stream_id: int, offset: int, later_record_id: int) -> tuple[int, int | None] | None:
    """Give the offset and the saga of the record that a consumer at this offset gets next, if it is stored.

    A stream's records are stored in order, so the search goes back from a later one.
    """
    nearby = StoredRecord.objects.filter(id__range=(later_record_id - _HEAD_SEARCH_RECORDS, later_record_id))
    records = nearby.filter(stream_id=stream_id).values_list("id", "offset", "saga_id")
    found = records.filter(offset__lte=offset).order_by("-id").first()
    if found and found[1] < offset:
        # The offset is that of a transaction's marker if the next one has a record. A longer gap proves nothing.
        found = records.filter(id__gt=found[0], offset=offset + 1).order_by("id").first()
    return (found[1], found[2]) if found else None

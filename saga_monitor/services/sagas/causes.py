"""Reads the stored causes of stuck sagas: for some sagas, as a filter, or as counts.

`services.consumers` writes them a moment after the sagas change. So each is checked here against its saga or the
counters, and a stuck saga that has none is `unknown`.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

from django.db.models import Exists, OuterRef, Q, QuerySet

from saga_monitor.domain.consumer_groups import Position
from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.stuck_causes import NOT_JUDGED, Cause, CauseKind
from saga_monitor.domain.times import MINUTE
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts, WaitingPoint
from saga_monitor.store import clock
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import Saga, StuckCause, StuckStep

# Causes are confirmed every few seconds. An older one than this is left over from a `work` process that has stopped.
_MAX_AGE = MINUTE


@dataclass(frozen=True)
class CauseFilter:
    """Selects stuck sagas by their cause. A field that is left at its default does not narrow it."""

    kind: CauseKind
    group: str = ""
    topic: str = ""
    partition: int | None = None

    def includes(self, other: "CauseFilter") -> bool:
        """Whether this selects all that the other does."""
        return (
            self.kind == other.kind
            and self.group in ("", other.group)
            and self.topic in ("", other.topic)
            and self.partition in (None, other.partition)
        )


@dataclass(frozen=True)
class StepCause:
    """Why one stuck saga waits for one step."""

    step: str
    """Empty where it waits for none."""
    cause: Cause
    position: Position | None = None
    """Where the awaited record is."""
    head_saga: SagaKey | None = None
    """For a blocked partition: the saga of the record at its head."""


@dataclass(frozen=True)
class StuckGroup:
    """The stuck sagas that wait at one point for one cause."""

    point: WaitingPoint
    selector: CauseFilter
    """With `point`, it selects exactly these sagas."""
    cause: Cause
    """That of most of them. The others' may differ in their `detail`."""
    sagas: int
    head_saga: SagaKey | None = None


def causes_of(sagas: Collection[Saga], first: CauseFilter | None = None) -> dict[int, list[StepCause]]:
    """Give each saga's causes by its row id: one for each awaited step, and none unless it is stuck.

    The most pressing comes first, unless another is of the kind that `first` selects.
    """
    stuck = {saga.pk: saga for saga in sagas if saga.stuck}
    judged: dict[tuple[int, str], StepCause] = {}
    if stuck:
        steps = list(StuckStep.objects.filter(saga_id__in=stuck))
        causes_by_queue = defaultdict(list)
        for row in _current_causes().filter(queue_id__in={step.queue_id for step in steps}):
            causes_by_queue[row.queue_id].append(row)
        for step in steps:
            for row in causes_by_queue[step.queue_id]:
                if row.start <= step.offset < row.end and step.progress_at == stuck[step.saga_id].progress_at:
                    stream = row.queue.stream
                    position = Position(stream.topic, stream.partition, step.offset) if stream else None
                    cause = StepCause(row.queue.awaited_step, _cause_of(row), position, _head_saga(row))
                    judged[step.saga_id, row.queue.step] = cause

    def order(found: StepCause) -> tuple[bool, int]:
        return (first is None or found.cause.kind != first.kind, found.cause.kind.rank)

    causes: dict[int, list[StepCause]] = {saga.pk: [] for saga in sagas}
    for saga_id, saga in stuck.items():
        names = split_names(saga.at_steps) or [""]
        causes[saga_id] = sorted(
            (judged.get((saga_id, name), StepCause(name, NOT_JUDGED)) for name in names), key=order
        )
    return causes


def with_cause(sagas: QuerySet[Saga], selector: CauseFilter, step: str = "") -> QuerySet[Saga]:
    """Keep the stuck sagas that have this cause at this step or, with no step, at any."""
    causes = _current_causes()
    if step:
        causes = causes.filter(queue__step="" if step == NO_STEP else step)
    selected = causes.filter(kind=selector.kind)
    if selector.group:
        selected = selected.filter(group=selector.group)
    if selector.topic:
        selected = selected.filter(queue__stream__topic=selector.topic)
    if selector.partition is not None:
        selected = selected.filter(queue__stream__partition=selector.partition)
    condition = Q(_has_one_of(selected))
    if selector == CauseFilter(CauseKind.UNKNOWN):
        condition |= ~Q(_has_one_of(causes))
    elif not selected.exists():
        return sagas.none()
    return sagas.filter(condition, stuck=True)


def stuck_by_cause(counts: SagaCounts) -> list[StuckGroup]:
    """Count the stuck sagas at each step by their cause, most first. At each step they add up to `counts`."""
    totals = counts.stuck_by_step()
    rows_by_point = defaultdict(list)
    for row in _current_causes().order_by("-sagas", "queue", "start") if totals else ():
        rows_by_point[WaitingPoint(row.queue.saga_type, row.queue.state, row.queue.step or NO_STEP)].append(row)

    groups: dict[tuple[WaitingPoint, CauseFilter], StuckGroup] = {}

    def add(group: StuckGroup) -> None:
        if known := groups.get((group.point, group.selector)):
            groups[group.point, group.selector] = replace(known, sagas=known.sagas + group.sagas)
        elif group.sagas:
            groups[group.point, group.selector] = group

    for point, remaining in totals:
        for row in rows_by_point[point]:
            sagas = min(row.sagas, remaining)
            add(StuckGroup(point, _selector_of(row), _cause_of(row), sagas, _head_saga(row)))
            remaining -= sagas
        add(StuckGroup(point, CauseFilter(CauseKind.UNKNOWN), NOT_JUDGED, remaining))
    return sorted(groups.values(), key=lambda group: -group.sagas)


def count_with_cause(selector: CauseFilter, saga_type: str, states: Collection[str], step: str) -> int | None:
    """Count the sagas that have this cause at this step, or return None if the stored counts are not that fine."""
    groups = [
        group
        for group in stuck_by_cause(SagaCounts())
        if group.point.step == step
        and saga_type in ("", group.point.type)
        and (not states or group.point.state in states)
    ]
    if any(group.selector != selector and group.selector.includes(selector) for group in groups):
        return None
    return sum(group.sagas for group in groups if selector.includes(group.selector))


def _current_causes() -> QuerySet[StuckCause]:
    return StuckCause.objects.filter(judged_at__gte=clock.now() - _MAX_AGE).select_related("queue__stream")


def _has_one_of(causes: QuerySet[StuckCause]) -> Exists:
    """Build the condition that one of a saga's steps is in the range of one of these causes."""
    in_range = causes.filter(queue=OuterRef("queue"), start__lte=OuterRef("offset"), end__gt=OuterRef("offset"))
    return Exists(StuckStep.objects.filter(Exists(in_range), saga=OuterRef("id"), progress_at=OuterRef("progress_at")))


def _selector_of(row: StuckCause) -> CauseFilter:
    """Say which sagas are counted together: those of one group, but each blocked partition by itself."""
    kind = CauseKind(row.kind)
    stream = row.queue.stream
    if kind == CauseKind.UNKNOWN:
        return CauseFilter(kind)
    if kind == CauseKind.PARTITION_BLOCKED and stream:
        return CauseFilter(kind, row.group or "", stream.topic, stream.partition)
    return CauseFilter(kind, row.group or "")


def _cause_of(row: StuckCause) -> Cause:
    return Cause(CauseKind(row.kind), row.summary, row.detail, row.group, row.head_offset)


def _head_saga(row: StuckCause) -> SagaKey | None:
    return None if row.head_saga_id is None else (row.head_saga_type, row.head_saga_id)

"""Carries what the store holds over to the new name of a saga type or a step.

Audit entries and tombstones cannot be rewritten. They are found through the type's former names.
"""

from collections.abc import Mapping

from django.db.models import Exists, OuterRef

from saga_monitor.services.definition_changes.changes import Change, ChangeKind
from saga_monitor.store import clock, metrics, run_rows, saga_rows
from saga_monitor.store.metrics import MetricDeltas
from saga_monitor.store.models import (
    Alias,
    DeadLetter,
    DefinitionVersion,
    Finding,
    OutboxMessage,
    Rebuild,
    Saga,
    StoredDefinition,
    StuckCause,
    StuckPeriod,
    StuckQueue,
)
from saga_monitor.store.models.outbox import UNDER_WAY
from saga_monitor.store.models.sagas import FOLDED_ID
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.saga_rows import SagaRow, pack, unpack_bookkeeping


def follow_renames(change: Change) -> None:
    """Rename what this change renames. The caller holds the definitions' lock, so no unit of work is under way."""
    if change.kind == ChangeKind.RENAMED:
        _rename_type(change.after.stored_as, change.saga_type)
    for former_name in change.absorbs:
        _remove_copies(former_name, change.saga_type)
    if change.is_new_version:
        for old, new in change.after.definition.step_renames.items():
            metrics.rename_step(change.saga_type, old, new)


def _rename_type(old: str, new: str) -> None:
    run_rows.rename_series(old, new)
    Saga.objects.filter(type=old).update(type=new)
    for model in (Finding, Alias, DeadLetter, StuckPeriod, StuckQueue, DefinitionVersion):
        model.objects.filter(saga_type=old).update(saga_type=new)
    StuckCause.objects.filter(head_saga_type=old).update(head_saga_type=new)
    StoredDefinition.objects.filter(name=old).delete()
    metrics.rename_type(old, new)
    for rebuild in Rebuild.objects.all():
        rebuild.types = [new if name == old else name for name in rebuild.types]
        rebuild.afresh = [new if name == old else name for name in rebuild.afresh]
        rebuild.save()


def _remove_copies(old: str, new: str) -> None:
    """Remove each saga of the old type that the new one has too, and hand on its resolution and its re-sends."""
    of_new = Saga.objects.annotate(key=FOLDED_ID).filter(type=new, records__gt=0)
    twins = of_new.filter(key=OuterRef("key"), started_at=OuterRef("started_at"))
    has_letter = Exists(DeadLetter.objects.filter(saga_id=OuterRef("id")))
    of_old = Saga.objects.annotate(key=FOLDED_ID).filter(~has_letter, type=old)
    heirs = dict(of_old.annotate(twin=twins.values("id")[:1]).exclude(twin=None).values_list("id", "twin"))
    gauges = MetricDeltas(clock.now())
    for ids in in_chunks(sorted(heirs)):
        for row in saga_rows.lock_by_id(ids):
            gauges.adjust_saga_gauges(row, -1)
            if row.resolved_at:
                _hand_on_resolution(row, heirs[row.id])
        _move_resends({saga_id: heirs[saga_id] for saga_id in ids})
        saga_rows.delete(list(ids))
    gauges.save()


def _hand_on_resolution(row: SagaRow, heir_id: int) -> None:
    """Resolve the heir as this saga was, unless it has a resolution of its own. The rebuild then judges it again."""
    for heir in saga_rows.lock_by_id([heir_id]):
        if heir.resolved_at is None:
            bookkeeping = unpack_bookkeeping(heir.bookkeeping)
            bookkeeping.resolved_as = unpack_bookkeeping(row.bookkeeping).resolved_as
            Saga.objects.filter(id=heir_id).update(resolved_at=row.resolved_at, bookkeeping=pack(bookkeeping))


def _move_resends(heirs: Mapping[int, int]) -> None:
    """Give the finished re-sends of these sagas to their heirs. The dispatcher cancels those that are still queued."""
    finished = OutboxMessage.objects.filter(saga_id__in=heirs).exclude(state__in=UNDER_WAY)
    for message_id, saga_id in finished.values_list("id", "saga_id"):
        OutboxMessage.objects.filter(id=message_id).update(saga_id=heirs[saga_id])

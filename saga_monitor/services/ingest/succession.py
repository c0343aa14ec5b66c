"""Hands on what no fold can tell, when a saga's records go to another row.

That is its resolution, its counts, its re-sends, its acknowledged findings and its place in the audit log. Letters
need none of this, because they follow their attempts.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from saga_monitor.domain.arrivals import merged_arrivals
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.summary import Summary
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import record_rows
from saga_monitor.store.columns import join_names, split_names
from saga_monitor.store.models import Finding, OutboxMessage
from saga_monitor.store.models.outbox import UNDER_WAY
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.record_rows import RecordRow

_JOINED = "its saga turned out to be part of another, which had a re-send under way for the same step."


def hand_over(uow: UnitOfWork, pairs: Sequence[tuple[LoadedSaga, LoadedSaga]]) -> None:
    """Give the second saga of each pair all that the first had, since the two are one. Refold both afterwards."""
    for earlier, heir in pairs:
        if heir.row.resolved_at is None:
            heir.row.resolved_at = earlier.row.resolved_at
            heir.bookkeeping.resolved_as = earlier.bookkeeping.resolved_as
        # So that a saga which only changes its id stays stuck, and keeps the findings that need a timeout.
        heir.row.judged_at = max(heir.row.judged_at, earlier.row.judged_at)
        _merge_bookkeeping(earlier, heir)
    heirs = {earlier.row.id: heir for earlier, heir in pairs}
    for message in _resends_of(heirs):
        _move_resend(uow, message, heirs[message.saga_id or 0].row.id)
    _move_acknowledged_findings([(earlier, heir) for earlier, heir in pairs if earlier.row.findings])


def move_resends(uow: UnitOfWork, rows: Iterable[RecordRow], destinations: Mapping[int, int]) -> None:
    """Have each re-send follow the record that it sent again, so that it guards that record's saga.

    `rows` are records as they were stored, and `destinations` has the saga that each now belongs to, by its id.
    """
    by_saga: dict[int, list[RecordRow]] = defaultdict(list)
    for row in rows:
        if row.saga_id and row.id in destinations:
            by_saga[row.saga_id].append(row)
    losing = [id_ for id_, own in by_saga.items() if any(destinations[row.id] != id_ for row in own)]
    for message in _resends_of(losing):
        on_topic = [row for row in by_saga[message.saga_id or 0] if row.record.topic == message.topic]
        copies = (row for row in record_rows.whole(on_topic) if _was_resent_by(message, row))
        latest = max(copies, key=lambda row: row.record.time, default=None)
        if latest and destinations[latest.id] != message.saga_id:
            _move_resend(uow, message, destinations[latest.id])


def _merge_bookkeeping(earlier: LoadedSaga, heir: LoadedSaga) -> None:
    old, new = earlier.bookkeeping, heir.bookkeeping
    new.counted |= old.counted
    new.arrivals = merged_arrivals(new.arrivals, old.arrivals)
    new.former_ids |= {earlier.row.external_id, *old.former_ids} - {heir.row.external_id}
    new.former_rows |= {earlier.row.id, *old.former_rows}
    inherited = Summary(new.inherited)
    inherited.merge(Summary(old.inherited))
    new.inherited, old.inherited = inherited.signals, {}


def _resends_of(saga_ids: Collection[int]) -> list[OutboxMessage]:
    messages = OutboxMessage.objects.select_for_update().order_by("id")
    return [message for ids in in_chunks(sorted(saga_ids)) for message in messages.filter(saga_id__in=ids)]


def _was_resent_by(message: OutboxMessage, row: RecordRow) -> bool:
    record = row.record
    sent = message.topic, bytes(message.key or b""), bytes(message.value or b"")
    is_same = sent == (record.topic, record.key or b"", record.value or b"")
    return is_same and row.stored_at <= message.requested_at and record.header(ACTION_HEADER) is None


def _move_resend(uow: UnitOfWork, message: OutboxMessage, saga_id: int) -> None:
    """Give a re-send to another saga. If that one has the same under way, this one must not go out as well."""
    same = OutboxMessage.objects.filter(saga_id=saga_id, step=message.step, item=message.item, state__in=UNDER_WAY)
    if message.state in UNDER_WAY and same.exists():
        message.state = OutboxState.CANCELLED if message.state == OutboxState.QUEUED else OutboxState.UNKNOWN
        message.problem = f"Not sent: {_JOINED}" if message.state == OutboxState.CANCELLED else f"In doubt: {_JOINED}"
        message.finished_at = uow.now
    message.saga_id = saga_id
    message.save(update_fields=["saga", "state", "problem", "finished_at"])


def _move_acknowledged_findings(pairs: Sequence[tuple[LoadedSaga, LoadedSaga]]) -> None:
    """Move the findings that an operator has seen. The unit of work deletes those that do not hold for the heir."""
    for earlier, heir in pairs:
        kinds = set(split_names(heir.row.findings))
        acknowledged = Finding.objects.filter(saga_id=earlier.row.id).exclude(acknowledged_by="")
        moving = acknowledged.exclude(kind__in=kinds)
        heir.row.findings = join_names(sorted(kinds.union(moving.values_list("kind", flat=True))))
        moving.update(saga_id=heir.row.id)

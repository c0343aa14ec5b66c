"""Moves sagas on to the latest version of their definition, or finds that they keep the one that they have."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from saga_monitor.domain.definition import Definition, slot
from saga_monitor.domain.event import Event
from saga_monitor.domain.items import ITEM_SEPARATOR
from saga_monitor.domain.letters import status_from_records
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.summary import Signals, merged_signals
from saga_monitor.domain.verdict import Verdict, judge
from saga_monitor.domain.versions import KeptBecause, likely_step_renames, matches_differently, reason_to_keep
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, all_ids, events_of, set_history, skim_histories
from saga_monitor.store.columns import MAX_BIGINT
from saga_monitor.store.models import OutboxMessage
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.saga_rows import SagaRow


class Comparison(NamedTuple):
    """One saga under the version that it had and under the latest. Both are copies, which nothing has stored."""

    before: LoadedSaga
    after: LoadedSaga
    kept_because: KeptBecause | None
    """Why it keeps its version, or None if it moves on."""
    dropped_records: int
    """How many of its records the latest version does not match."""


def move_on(
    definitions: ActiveDefinitions, sagas: Sequence[LoadedSaga], *, has_new_records: bool = False, reread: bool = False
) -> None:
    """Bring these locked sagas to the latest version, except those that have ended and would come out differently.

    The options are those of `compare_versions`.
    """
    comparisons = compare_versions(definitions, sagas, has_new_records=has_new_records, reread=reread)
    for saga, comparison in zip(sagas, comparisons, strict=True):
        _adopt(saga, comparison.before if comparison.kept_because else comparison.after)
    moved = [saga for saga, comparison in zip(sagas, comparisons, strict=True) if not comparison.kept_because]
    _rename_steps_of_resends(definitions, moved)


def move_on_afresh(definitions: ActiveDefinitions, sagas: Sequence[LoadedSaga]) -> None:
    """Put these locked sagas on the latest version, with nothing left of an earlier one. Refold them afterwards."""
    for saga in sagas:
        _adopt(saga, _on_latest_version(definitions, saga, saga.row.definition_version))
        saga.bookkeeping.carried = {}
        saga.bookkeeping.ended_under = 0
    _rename_steps_of_resends(definitions, sagas)


def is_on_earlier_version(definitions: ActiveDefinitions, row: SagaRow) -> bool:
    return 0 < row.definition_version < definitions.types[row.type].number


def must_compare_versions(definitions: ActiveDefinitions, saga: LoadedSaga, oldest_new_record: int) -> bool:
    """Say whether new records call for `move_on`, and not for a merge into the saga's summary.

    An ended saga that has moved on may go back: a topic that the latest version added is read only after the change.
    """
    latest = definitions.types[saga.row.type]
    if saga.row.definition_version != latest.number:
        return True
    has_moved_on = 0 < saga.bookkeeping.ended_under < latest.number
    return has_moved_on and (oldest_new_record <= latest.applied_at or bool(saga.bookkeeping.inherited))


def compare_versions(
    definitions: ActiveDefinitions,
    sagas: Sequence[LoadedSaga],
    *,
    has_new_records: bool = False,
    reread: bool = False,
    more_records: Mapping[int, Sequence[RecordRow]] | None = None,
) -> list[Comparison]:
    """Compare each saga under its version and the latest. It writes nothing, so a plan can use it too.

    `has_new_records` says that the sagas' summaries lack some of their stored records, and `reread` that a rebuild has
    changed which records they hold. `more_records` are, by a saga's row id, those that it does not hold and that the
    latest version would give it.
    """
    latest = {saga.row.type: definitions.definition(saga.row.type) for saga in sagas}
    to_read = [
        saga
        for saga in sagas
        if has_new_records or reread or matches_differently(saga.definition, latest[saga.row.type])
    ]
    rows = skim_histories([saga.row.id for saga in to_read])
    for saga_id, more in (more_records or {}).items():
        rows[saga_id] = [*rows.get(saga_id, ()), *more]
    return [_compare(definitions, saga, rows.get(saga.row.id), has_new_records=has_new_records) for saga in sagas]


def _compare(
    definitions: ActiveDefinitions, saga: LoadedSaga, rows: list[RecordRow] | None, *, has_new_records: bool
) -> Comparison:
    """Compare one saga. `rows` is None where both versions read its records alike."""
    latest = definitions.types[saga.row.type]
    number = saga.row.definition_version
    if number == latest.number and has_new_records:
        number = saga.bookkeeping.ended_under or number
    before = _copy(saga, definitions.definition(saga.row.type, number), number)
    after = _on_latest_version(definitions, saga, number)
    dropped: list[Event] = []
    is_active = False
    if rows is not None:
        events = _events(definitions, after, rows)
        matched_ids = {event.stored_as for event in events}
        to_match_again = rows if has_new_records else [row for row in rows if row.id not in matched_ids]
        earlier_events = _events(definitions, before, to_match_again)
        if has_new_records:
            set_history(before, rows, earlier_events)
        dropped = [event for event in earlier_events if event.stored_as not in matched_ids]
        renames = _step_renames(definitions, saga.row.type, number)
        carried = _renamed(_signals_on_former_topics(before, after.definition, dropped), renames)
        after.bookkeeping.carried = merged_signals(after.bookkeeping.carried, carried)
        set_history(after, rows, events)
        is_active = _is_active_under_latest(definitions, before, after, rows, latest.applied_at)

    verdict = _once_quiet(before)
    kept_because = None if is_active else reason_to_keep(verdict, _once_quiet(after), drops_records=bool(dropped))
    has_ended = verdict is not None and verdict.state not in OPEN_STATES
    after.bookkeeping.ended_under = number if has_ended and not is_active and number != latest.number else 0
    return Comparison(before, after, kept_because, len(dropped))


def _is_active_under_latest(
    definitions: ActiveDefinitions, before: LoadedSaga, after: LoadedSaga, rows: list[RecordRow], applied_at: int
) -> bool:
    """Say whether only the latest version sees a signal since the change, or a dead letter that still waits.

    The services are then taking the saga further, and its old version would hide that.
    """
    refolded = after.refolded
    if refolded is None:
        return False
    signals, _ = attribute_replies(after.definition, after.summary)
    waiting = [
        letter.attempts[-1]
        for letter in refolded.letters
        if status_from_records(after.definition, letter.blocked_step, signals) != LetterStatus.RECOVERED
    ]
    recent = [event for event in refolded.events if event.record.time > applied_at]
    recent_signals = [event for event in recent if any(route.signal != "also" for route in event.routes)]
    row_ids = {event.stored_as for event in (*waiting, *recent_signals)}
    telling = [row for row in rows if row.id in row_ids]
    return len(_events(definitions, before, telling)) < len(telling)


def _signals_on_former_topics(before: LoadedSaga, latest: Definition, dropped: Collection[Event]) -> Signals:
    """Return the signals of the records on topics that the latest version does not read.

    An open saga takes them along. Otherwise it would forget a payment whose topic was replaced, and ask for it again.
    """
    routes = [route for event in dropped if event.record.topic not in latest.topics for route in event.routes]
    slots = {slot(step, route.signal) for route in routes for step in route.steps or ("",)}
    signals, _ = attribute_replies(before.definition, before.summary) if slots else ({}, {})
    return {name: times for name, times in signals.items() if name.partition(ITEM_SEPARATOR)[0] in slots}


def _on_latest_version(definitions: ActiveDefinitions, saga: LoadedSaga, number: int) -> LoadedSaga:
    """Copy a saga that is on version `number`, with its steps under their latest names. Its summary is not changed."""
    latest = definitions.types[saga.row.type]
    copy = _copy(saga, latest.definition, latest.number)
    if number != latest.number and (renames := _step_renames(definitions, saga.row.type, number)):
        bookkeeping = copy.bookkeeping
        bookkeeping.inherited = _renamed(bookkeeping.inherited, renames)
        bookkeeping.carried = _renamed(bookkeeping.carried, renames)
        bookkeeping.counted |= {f"/{new}" for old, new in renames.items() if f"/{old}" in bookkeeping.counted}
    return copy


def _step_renames(definitions: ActiveDefinitions, saga_type: str, number: int) -> dict[str, str]:
    """Return the latest names of version `number`'s steps, whether a `renamed_from` or only their signals tell."""
    likely = likely_step_renames(definitions.definition(saga_type, number), definitions.definition(saga_type))
    return {**likely, **definitions.step_renames(saga_type)}


def _renamed(signals: Signals, renames: Mapping[str, str]) -> Signals:
    renamed = {}
    for name, times in signals.items():
        signal_slot, separator, item = name.partition(ITEM_SEPARATOR)
        step, _, signal = signal_slot.rpartition("/")
        renamed[slot(renames.get(step, step), signal) + separator + item] = times
    return renamed


def _rename_steps_of_resends(definitions: ActiveDefinitions, sagas: Collection[LoadedSaga]) -> None:
    for saga_type in {saga.row.type for saga in sagas}:
        saga_ids = [saga.row.id for saga in sagas if saga.row.type == saga_type]
        for old, new in definitions.step_renames(saga_type).items():
            for ids in in_chunks(saga_ids):
                OutboxMessage.objects.filter(saga_id__in=ids, step=old).update(step=new)


def _events(definitions: ActiveDefinitions, saga: LoadedSaga, rows: Sequence[RecordRow]) -> list[Event]:
    ids = all_ids(saga.definition, saga.row.external_id) if rows else set()
    return events_of(definitions, saga.definition, ids, rows)


def _once_quiet(saga: LoadedSaga) -> Verdict | None:
    """Judge a saga as it will be if nothing more comes, so that the findings which need time count too."""
    return judge(saga.definition, saga.summary, MAX_BIGINT, saga.row.resolved_at)


def _copy(saga: LoadedSaga, definition: Definition, number: int) -> LoadedSaga:
    old = saga.bookkeeping
    bookkeeping = replace(old, counted=set(old.counted), former_ids=set(old.former_ids))
    return LoadedSaga(
        replace(saga.row, definition_version=number), definition, saga.summary, bookkeeping, None, saga.outages
    )


def _adopt(saga: LoadedSaga, copy: LoadedSaga) -> None:
    """Make a saga what its copy is. Others hold the saga and its row, so both stay the same objects."""
    saga.definition = copy.definition
    saga.summary = copy.summary
    saga.bookkeeping = copy.bookkeeping
    saga.refolded = copy.refolded or saga.refolded
    saga.row.definition_version = copy.row.definition_version
    saga.row.records = copy.row.records
    saga.respell(copy.row.external_id)

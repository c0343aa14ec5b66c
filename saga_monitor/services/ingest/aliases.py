"""Joins the records that came under a saga's later id to the saga.

Some sagas change their id along the way. An alias links each later id to an earlier one, and the saga is stored under
the first.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.renames import first_id, link
from saga_monitor.domain.spellings import fold_id
from saga_monitor.domain.summary import Summary
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.succession import hand_over
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork
from saga_monitor.store import alias_rows, record_rows, search_term_rows
from saga_monitor.store.transactions import NamedLock, take_lock


def lock_all_aliases(definitions: ActiveDefinitions) -> None:
    """Wait for every writer of a saga type that can change its id, and keep them out until the transaction ends."""
    if any(definition.renames for definition in definitions.followed.values()):
        take_lock(NamedLock.ALIASES)


def store_aliases(
    keys: Collection[SagaKey], renames: Iterable[Event]
) -> tuple[dict[SagaKey, SagaKey], list[tuple[SagaKey, SagaKey]]]:
    """Store the aliases that these events introduce, and resolve the folded `keys` through all aliases.

    Returns the first key of each of `keys`, and a pair for each new alias: its key, and its saga's first key. No other
    writer can link these ids, or store records under them, until the transaction ends.
    """
    events = sorted(renames, key=lambda event: (event.record.time, event.key))
    later_keys = [(event.key[0], fold_id(event.alias or "")) for event in events]
    earlier_ids = alias_rows.lock_and_load({*keys, *later_keys})
    # `link` adds the alias to `earlier_ids`, and says whether it did.
    new = {key: earlier_ids[key] for key, event in zip(later_keys, events, strict=True) if link(earlier_ids, event)}
    alias_rows.insert(new)
    first_keys = {key: (key[0], first_id(earlier_ids, *key)) if key in earlier_ids else key for key in keys}
    return first_keys, [(key, first_keys[key[0], earlier_id]) for key, earlier_id in new.items()]


def apply_renames(events: Sequence[Event]) -> None:
    """Store the events' aliases, and give each event its saga's first id."""
    keys = {event.key for event in events}
    first_keys, _ = store_aliases(keys, [event for event in events if event.alias])
    for event in events:
        _, event.saga_id = first_keys[event.key]


def merge(uow: UnitOfWork, pairs: Sequence[tuple[LoadedSaga, LoadedSaga]]) -> dict[int, LoadedSaga]:
    """Move all that the first saga of each pair has to the second, which is the same saga under its first id.

    Usually their summaries are merged too. It returns, by row id, the sagas that must be folded again instead.
    """
    if not pairs:
        return {}
    heirs = {later.row.id: first.row.id for later, first in pairs}
    to_refold = _move_records(heirs)
    to_refold |= {first.row.id for later, first in pairs if not (_is_plain(uow, later) and _is_plain(uow, first))}
    hand_over(uow, pairs)
    mergeable = [(later, first) for later, first in pairs if first.row.id not in to_refold]
    for later, first in mergeable:
        first.summary.merge(later.summary)
        first.row.records += later.row.records
        later.summary, later.row.records = Summary(), 0
        later.bookkeeping.terms.clear()
    search_term_rows.move([(later.row.id, first.row.id) for later, first in mergeable])
    return {saga.row.id: saga for pair in pairs if pair[1].row.id in to_refold for saga in pair}


def _move_records(heirs: dict[int, int]) -> set[int]:
    """Give each saga's records to its heir, and return the heirs that had one of them already. All are row ids."""
    offsets: dict[int, set[tuple[int, int]]] = defaultdict(set)
    moves = []
    duplicates = {}
    stored = record_rows.places_in_sagas({*heirs, *heirs.values()})
    for record_id, stream_id, offset, saga_id in sorted(stored, key=lambda row: row[-1] in heirs):
        owner = heirs.get(saga_id, saga_id)
        if owner != saga_id and (stream_id, offset) in offsets[owner]:
            duplicates[record_id] = owner
        elif owner != saga_id:
            moves.append((record_id, owner))
        offsets[owner].add((stream_id, offset))
    record_rows.delete(list(duplicates))
    record_rows.move(moves)
    return set(duplicates.values())


def _is_plain(uow: UnitOfWork, saga: LoadedSaga) -> bool:
    """Say whether a saga's summary is a mere union of its records' signals, under the latest definition."""
    is_on_latest = saga.row.definition_version == uow.definitions.types[saga.row.type].number
    has_lost_records = saga.bookkeeping.inherited or saga.bookkeeping.carried
    return is_on_latest and not (saga.summary.blocked_steps or has_lost_records or saga.refolded)

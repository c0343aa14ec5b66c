"""Joins the records that came under a saga's later id to the saga."""

from collections.abc import Collection, Iterable, Sequence

from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.renames import first_id, link
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.models import Alias, StoredRecord
from saga_monitor.store.transactions import NamedLock, take_lock


def lock_aliases_if_needed(definitions: ActiveDefinitions) -> bool:
    """Where any saga can be renamed, batches take turns, so that none misses a link that another is storing."""
    needed = any(definition.renames for definition in definitions.followed.values())
    if needed:
        take_lock(NamedLock.ALIASES)
    return needed


def follow_renames(
    keys: Collection[SagaKey], renames: Iterable[Event]
) -> tuple[dict[SagaKey, SagaKey], list[tuple[SagaKey, SagaKey]]]:
    """Store the links that these events make. Gives each key's first key, and each newly linked key with its first."""
    events = sorted(renames, key=lambda event: (event.record.time, event.saga_id))
    known_aliases = _known_aliases(
        [*(saga_id for _, saga_id in keys), *(event.alias for event in events if event.alias)]
    )
    linked = [(e.definition.name, e.alias, e.saga_id) for e in events if link(known_aliases, e) and e.alias]
    new = [Alias(saga_type=saga_type, alias=alias, earlier_id=earlier) for saga_type, alias, earlier in linked]
    Alias.objects.bulk_create(new, batch_size=500)
    firsts = {key: (key[0], first_id(known_aliases, *key)) for key in keys}
    return firsts, [((saga_type, alias), firsts[saga_type, earlier]) for saga_type, alias, earlier in linked]


def apply_renames(events: Sequence[Event]) -> None:
    """Store the events' links, and give each event its saga's first id."""
    keys = {(event.definition.name, event.saga_id) for event in events}
    firsts, _ = follow_renames(keys, [event for event in events if event.alias])
    for event in events:
        _, event.saga_id = firsts[event.definition.name, event.saga_id]


def merge(later: LoadedSaga, first: LoadedSaga) -> None:
    """Move all of `later` to `first`. Fold both again afterwards."""
    held = set(StoredRecord.objects.filter(saga_id=first.row.id).values_list("stream_id", "offset"))
    moving = StoredRecord.objects.filter(saga_id=later.row.id)
    in_both = [row[0] for row in moving.values_list("id", "stream_id", "offset") if row[1:] in held]
    moving.filter(id__in=in_both).delete()
    moving.update(saga_id=first.row.id)
    first.bookkeeping.counted |= later.bookkeeping.counted
    first.row.resolved_at = first.row.resolved_at or later.row.resolved_at


def _known_aliases(ids: Iterable[str]) -> dict[SagaKey, str]:
    known_aliases: dict[SagaKey, str] = {}
    asked: set[str] = set()
    wanted = set(ids)
    while wanted:
        asked |= wanted
        found = Alias.objects.filter(alias__in=wanted).values_list("saga_type", "alias", "earlier_id")
        known_aliases |= {(saga_type, alias): earlier for saga_type, alias, earlier in found}
        wanted = set(known_aliases.values()) - asked
    return known_aliases

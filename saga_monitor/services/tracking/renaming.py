"""Joins the records that came under a saga's later id to the saga."""

from collections.abc import Iterable, Sequence

from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.renames import first_id, link
from saga_monitor.services.definitions import InForce
from saga_monitor.services.tracking.open_saga import OpenSaga
from saga_monitor.store.models import Alias, StoredRecord
from saga_monitor.store.transactions import NamedLock, take


def lock_aliases_if_needed(in_force: InForce) -> bool:
    """Where any saga can be renamed, batches take turns, so that none misses a link that another is storing."""
    needed = any(definition.renames for definition in in_force.catalog.definitions.values())
    if needed:
        take(NamedLock.ALIASES)
    return needed


def apply_renames(events: Sequence[Event]) -> list[tuple[SagaKey, SagaKey]]:
    """Give each event its saga's first id. Returns each newly linked id with that first id."""
    aliases = _known_aliases(each for event in events for each in (event.saga_id, event.alias) if each)
    linked = [event for event in sorted(events, key=lambda e: (e.record.time, e.saga_id)) if link(aliases, event)]
    new = [Alias(saga_type=e.definition.name, alias=e.alias, earlier_id=e.saga_id) for e in linked if e.alias]
    Alias.objects.bulk_create(new, batch_size=500)
    for event in events:
        event.saga_id = first_id(aliases, event.definition.name, event.saga_id)
    return [((e.definition.name, e.alias), (e.definition.name, e.saga_id)) for e in linked if e.alias]


def merge(later: OpenSaga, first: OpenSaga) -> None:
    """Move all of `later` to `first`. Fold both again afterwards."""
    held = set(StoredRecord.objects.filter(saga_id=first.row.id).values_list("stream_id", "offset"))
    moving = StoredRecord.objects.filter(saga_id=later.row.id)
    in_both = [row[0] for row in moving.values_list("id", "stream_id", "offset") if row[1:] in held]
    moving.filter(id__in=in_both).delete()
    moving.update(saga_id=first.row.id)
    first.ledger.counted |= later.ledger.counted
    first.row.resolved_at = first.row.resolved_at or later.row.resolved_at


def _known_aliases(ids: Iterable[str]) -> dict[SagaKey, str]:
    aliases: dict[SagaKey, str] = {}
    asked: set[str] = set()
    wanted = set(ids)
    while wanted:
        asked |= wanted
        found = Alias.objects.filter(alias__in=wanted).values_list("saga_type", "alias", "earlier_id")
        aliases |= {(saga_type, alias): earlier for saga_type, alias, earlier in found}
        wanted = set(aliases.values()) - asked
    return aliases

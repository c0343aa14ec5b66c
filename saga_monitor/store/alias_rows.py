"""Reads and writes the links between a saga's ids, many at a time, and makes the writers of one id take turns."""

from collections.abc import Collection, Iterable
from zlib import crc32

from django.db import transaction

from saga_monitor.domain.event import SagaKey
from saga_monitor.domain.renames import first_id
from saga_monitor.store import sql
from saga_monitor.store.columns import escape, unescape
from saga_monitor.store.models import Alias, IdLock
from saga_monitor.store.transactions import NamedLock, take_lock

EarlierIds = dict[SagaKey, str]
"""The id that each later id leads back to. All are folded."""


def lock_and_load(keys: Collection[SagaKey]) -> EarlierIds:
    """Lock the first id of each of these folded keys until the transaction ends, and return the links on the way there.

    An id that no link leads back from is its own first id, whether or not a saga has it. Whoever stores records under
    a first id, links it or removes its saga holds its lock. So the answer stays true, and writers of other ids go on.
    """
    if not (keys and sql.is_postgres()):
        return load(keys)
    take_lock(NamedLock.ALIASES, shared=True)
    wanted = _first_keys(load(keys), keys)
    while True:
        with transaction.atomic():
            sql.lock_keys(IdLock, {_lock_key(key) for key in wanted})
            earlier_ids = load(keys)
            first_keys = _first_keys(earlier_ids, keys)
            if first_keys <= wanted:
                return earlier_ids
            # A link changed meanwhile. To wait for further ids while holding these could deadlock, so they are let go.
            transaction.set_rollback(True)
        wanted |= first_keys


def load(keys: Iterable[SagaKey]) -> EarlierIds:
    """Return the links on the way from these folded keys back to their sagas' first ids. It takes no lock."""
    earlier_ids: EarlierIds = {}
    pending = set(keys)
    queried = set(pending)
    while pending:
        found = {(saga_type, alias): earlier for _, saga_type, alias, earlier in _links("alias", pending)}
        earlier_ids |= found
        pending = {(saga_type, earlier) for (saga_type, _), earlier in found.items()} - queried
        queried |= pending
    return earlier_ids


def all_ids(first_keys: Iterable[SagaKey]) -> dict[SagaKey, set[str]]:
    """Return each of these sagas' first id together with those that it was given later, by its folded key."""
    ids = {key: {key[1]} for key in first_keys}
    newest = {key: [key] for key in ids}
    while newest:
        following: dict[SagaKey, list[SagaKey]] = {}
        for _, saga_type, alias, earlier in _links("earlier_id", newest):
            owners = [key for key in newest.get((saga_type, earlier), ()) if alias not in ids[key]]
            for key in owners:
                ids[key].add(alias)
                following.setdefault((saga_type, alias), []).append(key)
        newest = following
    return ids


def insert(earlier_ids: EarlierIds) -> None:
    rows = [(escape(saga_type), escape(alias), escape(earlier)) for (saga_type, alias), earlier in earlier_ids.items()]
    sql.insert(Alias, ("saga_type", "alias", "earlier_id"), rows)


def delete(keys: Collection[SagaKey]) -> None:
    """Delete the links that lead back from these keys."""
    if keys:
        sql.delete(
            Alias, "id", [id_ for id_, saga_type, alias, _ in _links("alias", keys) if (saga_type, alias) in keys]
        )


def _links(column: str, keys: Iterable[SagaKey]) -> list[tuple[int, str, str, str]]:
    """Return the rows that have one of these ids in a column. A saga of another type may share an id."""
    ids = {escape(saga_id) for _, saga_id in keys}
    rows = sql.look_up(Alias, ("id", "saga_type", "alias", "earlier_id"), column, ids)
    return [(id_, unescape(saga_type), unescape(alias), unescape(earlier)) for id_, saga_type, alias, earlier in rows]


def _first_keys(earlier_ids: EarlierIds, keys: Iterable[SagaKey]) -> set[SagaKey]:
    return {(key[0], first_id(earlier_ids, *key)) if key in earlier_ids else key for key in keys}


def _lock_key(key: SagaKey) -> int:
    """Hash a key. Two that share a hash only wait for each other."""
    return crc32(" ".join(key).encode(errors="surrogatepass"))

"""Answers two questions that nearly every transaction and page asks, for which the ORM is too slow."""

from saga_monitor.store import sql
from saga_monitor.store.models import Installation, Rebuild


def definitions_version() -> tuple[str, int] | None:
    """Return the store's uid and the version of its definitions, or None in a store that was never used."""
    rows = sql.select(Installation, ("uid", "definitions_version"), "id = 1")
    return rows[0] if rows else None


def is_rematching() -> bool:
    """Say whether a rebuild that matches the stored records again is under way."""
    return sql.exists(Rebuild, "rematch")

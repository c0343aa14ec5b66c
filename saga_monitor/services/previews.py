"""Remembers what a preview counted under its `as_of`, so that the action which follows touches nothing else."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from saga_monitor.domain.times import DAY, Micros, iso, parse_instant
from saga_monitor.services.errors import InvalidError
from saga_monitor.store import clock, commits
from saga_monitor.store.columns import MAX_BIGINT
from saga_monitor.store.models import StoredPreview
from saga_monitor.store.transactions import write_transaction

# Longer than anyone should leave a confirmation page open.
_PREVIEW_LIFETIME = DAY


def store_preview(**columns: Any) -> str:
    """Store a `StoredPreview` with these columns, and return its `as_of`.

    A time alone would not do: what was being stored during the preview is older than it, and was not counted.
    """
    as_of = clock.now()
    with commits.noting_in(None), write_transaction():
        StoredPreview.objects.filter(as_of__lt=as_of - _PREVIEW_LIFETIME).delete()
        # Two previews of the same microsecond must not share a row.
        while not StoredPreview.objects.get_or_create(as_of=as_of, defaults=columns)[1]:
            as_of += 1
    return iso(as_of)


def parse_as_of(text: str) -> Micros:
    """Read an `as_of`, or raise `InvalidError`."""
    as_of = parse_instant(text)
    if as_of is None or not 0 < as_of <= MAX_BIGINT:
        raise InvalidError("as_of: must be the time that a preview returned.")
    return as_of


def find_preview(as_of: str) -> StoredPreview | None:
    """Return the preview that gave this `as_of`. There is none for '', for any other time, or once it has expired."""
    return StoredPreview.objects.filter(as_of=parse_as_of(as_of)).first() if as_of else None


def ids_by_reason(skipped: Mapping[int, str]) -> dict[str, list[int]]:
    """Turn each id's reason for being skipped into the form in which a preview stores it."""
    by_reason = defaultdict(list)
    for id_, reason in skipped.items():
        by_reason[str(reason)].append(id_)
    return by_reason

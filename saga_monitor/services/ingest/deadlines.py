"""Judges the sagas and retries whose time has come, with no traffic needed."""

from collections.abc import Mapping

from saga_monitor.domain.times import Micros
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work.transaction import SETTLING, unit_of_work
from saga_monitor.store import clock, saga_rows, sql
from saga_monitor.store.models import Saga, Topic

_CHUNK = 1000


def sweep(definitions: ActiveDefinitions) -> bool:
    """One round. Says whether more is waiting."""
    watermarks = Watermarks(definitions)
    return _sweep_sagas(definitions, {name: watermarks.of_type(name) for name in definitions.followed})


def sweep_offline(definitions: ActiveDefinitions) -> None:
    """Judge by the clock in a store that has never read a cluster, and so has nothing unread."""
    if not Topic.objects.exists():
        while _sweep_sagas(definitions, dict.fromkeys(definitions.followed, clock.now() + SETTLING)):
            pass


def _sweep_sagas(definitions: ActiveDefinitions, watermarks: Mapping[str, Micros]) -> bool:
    due = {
        saga_type: watermark
        for saga_type, watermark in watermarks.items()
        if sql.exists(Saga, "type = ? AND due_at <= ? ORDER BY due_at", saga_type, watermark)
    }
    if not due:
        return False
    with unit_of_work() as uow:
        if uow.definitions is not definitions:
            return True
        more = False
        for saga_type, watermark in due.items():
            limit = _CHUNK // len(due) + 1
            rows = saga_rows.lock_due(saga_type, watermark, limit)
            more = more or len(rows) == limit
            for row in rows:
                row.judged_at = max(row.judged_at, watermark)
                uow.open(row)
    return more

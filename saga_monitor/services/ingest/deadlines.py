"""Sweeps the sagas that are due, so that one is flagged as stuck or counted even when no record arrives."""

from collections.abc import Mapping

from saga_monitor.domain.times import SECOND, Micros
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.set_aside import incomplete_sagas
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work.transaction import SETTLING, unit_of_work
from saga_monitor.store import clock, saga_rows
from saga_monitor.store.models import Saga, Topic

# About this many sagas are locked in one transaction, shared between the types, so that ingest never waits long.
_CHUNK_SAGAS = 1000
# A saga that lacks a record is not judged, and comes up again after this long.
_INCOMPLETE_DELAY = 5 * SECOND


def sweep(definitions: ActiveDefinitions) -> bool:
    """Judge one chunk of the sagas that are due by their type's watermark, and say whether more are waiting."""
    watermarks = Watermarks(definitions)
    return _sweep_sagas(definitions, {name: watermarks.of_type(name) for name in definitions.followed})


def sweep_offline(definitions: ActiveDefinitions) -> None:
    """Judge all due sagas by the clock, if the store has never read a cluster and so has nothing unread."""
    if not Topic.objects.exists():
        while _sweep_sagas(definitions, dict.fromkeys(definitions.followed, clock.now() + SETTLING)):
            pass


def _sweep_sagas(definitions: ActiveDefinitions, watermarks: Mapping[str, Micros]) -> bool:
    earliest = saga_rows.earliest_due(watermarks)
    due_types = {name: watermarks[name] for name, due_at in earliest.items() if due_at <= watermarks[name]}
    if not due_types:
        return False
    with unit_of_work() as uow:
        # The watermarks are those of the old definitions' topics. Have the caller come again with the new ones.
        if uow.definitions is not definitions:
            return True
        more = False
        incomplete = incomplete_sagas(definitions)
        for saga_type, watermark in due_types.items():
            limit = _CHUNK_SAGAS // len(due_types) + 1
            rows = saga_rows.lock_due(saga_type, watermark, limit)
            more = more or len(rows) == limit
            for row in rows:
                if row.id in incomplete:
                    Saga.objects.filter(pk=row.id).update(due_at=watermark + _INCOMPLETE_DELAY)
                else:
                    row.judged_at = max(row.judged_at, watermark)
                    uow.open(row)
    return more

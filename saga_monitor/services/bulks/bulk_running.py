"""Moves each bulk retry on: counts what came of its letters, halts it, or lets more go. All its state is stored."""

from collections import Counter

from django.db.models import Q

from saga_monitor.domain.bulk_rules import too_many_failed
from saga_monitor.domain.times import SECOND
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulks.bulk_outcomes import count_outcomes, count_skips
from saga_monitor.services.bulks.bulk_release import call_off, queued_sends, release
from saga_monitor.services.definitions import in_force
from saga_monitor.services.horizons import Horizons
from saga_monitor.services.tracking.restating import Restatement, restating
from saga_monitor.store.models import BulkRetry
from saga_monitor.store.models.bulks import AWAITING, DONE, HALTED, HOLDING, LEFT, PAUSED, RUNNING, WAITING

MONITOR = Actor("saga-monitor", "operator")

# Nothing is sent meanwhile, and a halt that names all the canaries says more.
_WAIT_FOR_OTHER_CANARIES = 5 * SECOND


def advance_bulks() -> None:
    ids = list(BulkRetry.objects.filter(Q(status=RUNNING) | Q(awaiting__gt=0)).values_list("id", flat=True))
    for bulk_id in ids:
        horizons = Horizons(in_force())
        with restating() as change:
            if bulk := BulkRetry.objects.select_for_update(skip_locked=True).filter(pk=bulk_id).first():
                before = _columns(bulk)
                count_outcomes(bulk, horizons, change.now)
                _advance(change, bulk)
                if _columns(bulk) != before:
                    bulk.save()
                    change.subjects.add("bulks")


def stop(change: Restatement, bulk: BulkRetry, status: str, note: str) -> None:
    """The letters that it has not sent are free for other retries."""
    bulk.status, bulk.note, bulk.finished_at = status, note, change.now
    call_off(change, bulk)
    bulk.items.filter(state=WAITING).update(state=LEFT)


def _advance(change: Restatement, bulk: BulkRetry) -> None:
    if bulk.status != RUNNING:
        # A send that was in doubt at the stop may have been queued again since.
        if call_off(change, bulk) and bulk.status != PAUSED:
            bulk.items.filter(state=WAITING).update(state=LEFT)
    elif bulk.canary_failed_at:
        waited = change.now - bulk.canary_failed_at
        if waited > _WAIT_FOR_OTHER_CANARIES or not bulk.items.filter(state=AWAITING).exists():
            _halt(change, bulk, "A canary came back dead or stayed silent, so the rest were not sent.")
    elif too_many_failed(bulk.recent) and (bulk.waiting or queued_sends(bulk).exists()):
        failures = f"{bulk.recent.count('x')} of the last {len(bulk.recent)} letters"
        _halt(change, bulk, f"{failures} came back dead or stayed silent, so the rest were not sent.")
    elif bulk.items.filter(state__in=HOLDING).exists():
        release(change, bulk)
    else:
        # Any that are not counted yet were closed, and then removed by retention.
        count_skips(bulk, Counter(closed=bulk.waiting))
        stop(change, bulk, DONE, "")


def _halt(change: Restatement, bulk: BulkRetry, why: str) -> None:
    stop(change, bulk, HALTED, why)
    audit.record(MONITOR, "bulk_halt", f"bulk-retries/{bulk.pk}", why)


def _columns(bulk: BulkRetry) -> list[object]:
    return [getattr(bulk, field.attname) for field in bulk._meta.fields]

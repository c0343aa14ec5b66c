"""Starts, pauses, resumes and cancels bulk retries. `bulk_running` carries them out."""

from collections import Counter

from django.db import IntegrityError
from django.db.models import Exists, OuterRef, QuerySet

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE, FASTEST_RATE, SLOWEST_RATE
from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.outcomes import count_skips
from saga_monitor.services.bulk_actions.plan import plan_bulk
from saga_monitor.services.bulk_actions.scheduler import call_off, stop
from saga_monitor.services.dead_letters.queries import Selection
from saga_monitor.services.dead_letters.retry import require_sending
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import sql
from saga_monitor.store.models import BulkItem, BulkRetry
from saga_monitor.store.models.bulk_retries import CANCELLED, HALTED, HOLDING, LEFT, OUTCOMES, PAUSED, RUNNING, WAITING

_MOST_CANARIES = 100_000
_TAKEN_MEANWHILE = "Another bulk retry took some of these letters just now. Look again."


def start_bulk(
    definitions: ActiveDefinitions,
    actor: Actor,
    selection: Selection,
    rate: float = DEFAULT_RATE,
    canary: int = DEFAULT_CANARY,
    reason: str = "",
) -> BulkRetry:
    actor.require(Role.OPERATOR)
    require_sending()
    check_pace(rate, canary)
    reason, plan = audit.optional_reason(reason), plan_bulk(definitions, selection)
    if not plan.order and "other_bulk" in plan.skips.values():
        raise ConflictError("These letters are in another bulk retry. Let that end, or cancel it.")
    items = [*((id_, WAITING, "") for id_ in plan.order), *((id_, "skipped", why) for id_, why in plan.skips.items())]
    try:
        with unit_of_work() as uow:
            bulk = BulkRetry(actor=actor.name, reason=reason, group=selection.group, rate=rate, canary=canary)
            bulk.total, bulk.skipped_because, bulk.canaries_left = len(items), plan.skipped_because, canary
            bulk.created_at = bulk.began_at = uow.now
            bulk.save()
            columns = ("bulk_id", "quiet_for", "letter_id", "state", "skip_reason")
            sql.insert(BulkItem, columns, [(bulk.pk, 0, *item) for item in items])
            _note(uow, actor, "bulk_retry", bulk, reason, letters=bulk.total, rate=rate, canary=canary)
    except IntegrityError:
        raise ConflictError(_TAKEN_MEANWHILE) from None
    return bulk


def check_pace(rate: float, canary: int = 0) -> None:
    if not SLOWEST_RATE <= rate <= FASTEST_RATE:
        raise InvalidError(f"rate: must be from {SLOWEST_RATE} to {FASTEST_RATE:,.0f} letters a second.")
    if not 0 <= canary <= _MOST_CANARIES:
        raise InvalidError(f"canary: must be from 0 to {_MOST_CANARIES:,} letters.")


def find_bulk(bulk_id: int, *, lock: bool = False) -> BulkRetry:
    if found := (BulkRetry.objects.select_for_update() if lock else BulkRetry.objects).filter(pk=bulk_id).first():
        return found
    raise NotFoundError(f"There is no bulk retry {bulk_id}.")


def items_of(bulk: BulkRetry, outcome: str = "") -> QuerySet[BulkItem]:
    if outcome and outcome not in OUTCOMES:
        raise InvalidError(f"outcome: must be one of {', '.join(OUTCOMES)}.")
    items = bulk.items.prefetch_related("letter")
    return items.filter(state__in=OUTCOMES[outcome]) if outcome else items


def pause_bulk(actor: Actor, bulk_id: int) -> BulkRetry:
    """It keeps its letters, and goes on counting the answers to those it has sent."""
    with unit_of_work() as uow:
        bulk = _lock(actor, bulk_id, RUNNING)
        bulk.status, bulk.note = PAUSED, ""
        call_off(uow, bulk)
        _note(uow, actor, "bulk_pause", bulk)
    return bulk


def cancel_bulk(actor: Actor, bulk_id: int) -> BulkRetry:
    with unit_of_work() as uow:
        bulk = _lock(actor, bulk_id, RUNNING, PAUSED, HALTED)
        stop(uow, bulk, CANCELLED, "")
        _note(uow, actor, "bulk_cancel", bulk)
    return bulk


def resume_bulk(actor: Actor, bulk_id: int, rate: float | None = None) -> BulkRetry:
    """One that halted begins with a canary again."""
    require_sending()
    try:
        with unit_of_work() as uow:
            bulk = _lock(actor, bulk_id, PAUSED, HALTED)
            bulk.rate = bulk.rate if rate is None else rate
            check_pace(bulk.rate)
            if bulk.status == HALTED:
                _take_back(bulk)
                bulk.canaries_left, bulk.canary_failed_at, bulk.recent, bulk.began_at = (
                    bulk.canary,
                    None,
                    "",
                    uow.now,
                )
            bulk.status, bulk.note, bulk.finished_at, bulk.next_slot_at = RUNNING, "", None, 0
            _note(uow, actor, "bulk_resume", bulk, rate=bulk.rate)
    except IntegrityError:
        raise ConflictError(_TAKEN_MEANWHILE) from None
    return bulk


def _take_back(bulk: BulkRetry) -> None:
    left = bulk.items.filter(state=LEFT)
    held = BulkItem.objects.filter(letter_id=OuterRef("letter_id"), state__in=HOLDING)
    count_skips(bulk, Counter(other_bulk=left.filter(Exists(held)).update(state="skipped", skip_reason="other_bulk")))
    left.update(state=WAITING)


def _lock(actor: Actor, bulk_id: int, *statuses: str) -> BulkRetry:
    actor.require(Role.OPERATOR)
    bulk = find_bulk(bulk_id, lock=True)
    if bulk.status not in statuses:
        raise ConflictError(f"This bulk retry is {bulk.status}, and that needs one that is {' or '.join(statuses)}.")
    return bulk


def _note(uow: UnitOfWork, actor: Actor, action: str, bulk: BulkRetry, reason: str = "", **details: object) -> None:
    bulk.save()
    audit.record(actor, action, f"bulk-retries/{bulk.pk}", reason, **details)
    uow.subjects.add("bulks")

"""An operator's control of bulk retries: start, pause, resume and cancel. `scheduler` carries them out."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import IntegrityError
from django.db.models import Exists, OuterRef, QuerySet

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE, FASTEST_RATE, SLOWEST_RATE
from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.roles import Role
from saga_monitor.domain.states import BulkItemState, BulkStatus, SagaState
from saga_monitor.live.changes import Subject
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.plan import Plan, plan_bulk
from saga_monitor.services.bulk_actions.scheduler import cancel_queued, stop
from saga_monitor.services.dead_letters.failures import StepError, group_step_errors
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.outbox.enqueue import require_sending
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import bulk_item_rows
from saga_monitor.store.models import BulkItem, BulkRetry
from saga_monitor.store.models.bulk_retries import HOLDING, OUTCOMES

ERROR_SAMPLE_SIZE = 50
"""`step_errors` reads this many letters' errors, which is enough to tell an outage from ordinary refusals."""

_MAX_CANARY = 100_000
# Fewer ended sagas than this say nothing about how often a step fails.
_MIN_HISTORY = 20


def start_bulk(
    definitions: ActiveDefinitions,
    actor: Actor,
    selection: Selection,
    rate: float = DEFAULT_RATE,
    canary: int = DEFAULT_CANARY,
    reason: str = "",
) -> BulkRetry:
    """Store a new bulk retry. It holds its letters from now on, so that nothing else retries them."""
    actor.require(Role.OPERATOR)
    require_sending()
    _check_rate(rate)
    if not 0 <= canary <= _MAX_CANARY:
        raise InvalidError(f"canary: must be from 0 to {_MAX_CANARY:,} letters.")
    reason = audit.optional_reason(reason)
    plan = plan_bulk(definitions, selection)
    if not plan.order and SkipReason.OTHER_BULK in plan.skips.values():
        raise ConflictError("These letters are in another bulk retry. Let that end, or cancel it.")
    usual_failure_share = _usual_failure_share(definitions, plan)

    with _taking_letters() as uow:
        bulk = BulkRetry.objects.create(
            actor=actor.name,
            actor_kind=actor.kind,
            usual_failure_share=usual_failure_share,
            reason=reason,
            group=selection.group,
            rate=rate,
            canary=canary,
            canaries_left=canary,
            total=len(plan.order) + len(plan.skips),
            skipped_because=plan.skipped_because,
            created_at=uow.now,
            began_at=uow.now,
        )
        bulk_item_rows.insert(bulk.pk, plan.order, plan.skips)
        _save_and_audit(uow, actor, "bulk_retry", bulk, reason, letters=bulk.total, rate=rate, canary=canary)
    return bulk


def pause_bulk(actor: Actor, bulk_id: int) -> BulkRetry:
    """Stop sending for now. The bulk retry keeps its letters, and goes on counting the answers to those it has sent."""
    with unit_of_work() as uow:
        bulk = _lock(actor, bulk_id, BulkStatus.RUNNING)
        bulk.status = BulkStatus.PAUSED
        bulk.note = ""
        cancel_queued(uow, bulk)
        _save_and_audit(uow, actor, "bulk_pause", bulk)
    return bulk


def cancel_bulk(actor: Actor, bulk_id: int) -> BulkRetry:
    """Stop sending for good, and free the letters that were not sent."""
    with unit_of_work() as uow:
        bulk = _lock(actor, bulk_id, BulkStatus.RUNNING, BulkStatus.PAUSED, BulkStatus.HALTED)
        stop(uow, bulk, BulkStatus.CANCELLED)
        _save_and_audit(uow, actor, "bulk_cancel", bulk)
    return bulk


def resume_bulk(actor: Actor, bulk_id: int, rate: float | None = None) -> BulkRetry:
    """Go on with a paused or halted bulk retry, perhaps at another rate. One that halted begins with a new canary."""
    require_sending()
    with _taking_letters() as uow:
        bulk = _lock(actor, bulk_id, BulkStatus.PAUSED, BulkStatus.HALTED)
        if rate is not None:
            _check_rate(rate)
            bulk.rate = rate
        if bulk.status == BulkStatus.HALTED:
            _take_letters_back(bulk)
            bulk.canaries_left = bulk.canary
            bulk.canary_failed_at = None
            bulk.recent = ""
            bulk.began_at = uow.now
        bulk.status = BulkStatus.RUNNING
        bulk.note = ""
        bulk.finished_at = None
        bulk.next_slot_at = 0
        _save_and_audit(uow, actor, "bulk_resume", bulk, rate=bulk.rate)
    return bulk


def find_bulk(bulk_id: int, *, lock: bool = False) -> BulkRetry:
    """Read one bulk retry, or raise `NotFoundError`."""
    bulks = BulkRetry.objects.select_for_update() if lock else BulkRetry.objects.all()
    bulk = bulks.filter(pk=bulk_id).first()
    if bulk is None:
        raise NotFoundError(f"There is no bulk retry {bulk_id}.")
    return bulk


def items_of(bulk: BulkRetry, outcome: str = "") -> QuerySet[BulkItem]:
    """Select the bulk retry's items with their letters: all, or those with one outcome."""
    items = bulk.items.prefetch_related("letter")
    if not outcome:
        return items
    if outcome not in OUTCOMES:
        raise InvalidError(f"outcome: must be one of {', '.join(OUTCOMES)}.")
    return items.filter(state__in=OUTCOMES[outcome])


def step_errors(definitions: ActiveDefinitions, bulk: BulkRetry) -> list[StepError]:
    """Group the errors of the latest letters whose step answered with a failure."""
    if not bulk.step_failed:
        return []
    latest = bulk.items.filter(state=BulkItemState.STEP_FAILED).select_related("letter").order_by("-id")
    return group_step_errors(definitions, [item.letter for item in latest[:ERROR_SAMPLE_SIZE]])


def _usual_failure_share(definitions: ActiveDefinitions, plan: Plan) -> float:
    """Work out how many of the plan's letters their steps would refuse on an ordinary day, from the stored sagas."""
    counts = SagaCounts()
    expected_failures = 0.0
    for (saga_type, step), letters in plan.steps.items():
        steps = list(definitions.definition(saga_type).steps)
        if step not in steps:
            continue
        failures = [counts.count(saga_type, [SagaState.FAILED], name) for name in steps[steps.index(step) :]]
        reached = counts.count(saga_type, [SagaState.COMPLETED]) + sum(failures)
        if reached >= _MIN_HISTORY:
            expected_failures += letters * failures[0] / reached
    return expected_failures / len(plan.order) if plan.order else 0.0


def _check_rate(rate: float) -> None:
    if not SLOWEST_RATE <= rate <= FASTEST_RATE:
        raise InvalidError(f"rate: must be from {SLOWEST_RATE} to {FASTEST_RATE:,.0f} letters a second.")


@contextmanager
def _taking_letters() -> Iterator[UnitOfWork]:
    """Open a unit of work in which a bulk retry takes hold of letters. A constraint lets only one hold each."""
    try:
        with unit_of_work() as uow:
            yield uow
    except IntegrityError:
        raise ConflictError("Another bulk retry took some of these letters just now. Look again.") from None


def _take_letters_back(bulk: BulkRetry) -> None:
    """Hold again the letters that a halt released, except those that another bulk retry has taken since."""
    released = bulk.items.filter(state=BulkItemState.RELEASED)
    held_elsewhere = Exists(BulkItem.objects.filter(letter_id=OuterRef("letter_id"), state__in=HOLDING))
    lost = released.filter(held_elsewhere).update(state=BulkItemState.SKIPPED, skip_reason=SkipReason.OTHER_BULK)
    bulk.count_skipped(SkipReason.OTHER_BULK, lost)
    released.update(state=BulkItemState.WAITING)


def _lock(actor: Actor, bulk_id: int, *allowed: BulkStatus) -> BulkRetry:
    """Lock a bulk retry for an operator's action, which is possible only in the allowed statuses."""
    actor.require(Role.OPERATOR)
    bulk = find_bulk(bulk_id, lock=True)
    if bulk.status not in allowed:
        raise ConflictError(f"This bulk retry is {bulk.status}, and that needs one that is {' or '.join(allowed)}.")
    return bulk


def _save_and_audit(
    uow: UnitOfWork, actor: Actor, action: str, bulk: BulkRetry, reason: str = "", **details: object
) -> None:
    bulk.save()
    audit.record(actor, action, f"bulk-retries/{bulk.pk}", reason, **details)
    uow.subjects.add(Subject.BULKS)

"""An operator's control of bulk retries and re-sends: start, pause, resume and cancel. `scheduler` runs them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import IntegrityError
from django.db.models import Exists, OuterRef, Prefetch, QuerySet

from saga_monitor.domain.bulk_rules import DEFAULT_CANARY, DEFAULT_RATE, FASTEST_RATE, SLOWEST_RATE, BulkKind
from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.roles import Role
from saga_monitor.domain.states import BulkItemState, BulkStatus, SagaState
from saga_monitor.live.changes import Subject
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.plan import Plan
from saga_monitor.services.bulk_actions.resend_plan import plan_bulk_resend
from saga_monitor.services.bulk_actions.retry_plan import plan_bulk
from saga_monitor.services.bulk_actions.scheduler import cancel_queued, stop
from saga_monitor.services.dead_letters.failures import FailedStep, StepError, group_step_errors
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.outbox.enqueue import require_sending
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.selection import SagaSelection
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import bulk_item_rows
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage, Saga
from saga_monitor.store.models.bulk_retries import HOLDING, OUTCOMES
from saga_monitor.store.models.sagas import NO_SIGNAL

ERROR_SAMPLE_SIZE = 50
"""`step_errors` reads this many items' errors, which is enough to tell an outage from ordinary refusals."""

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
    reason = _check_request(actor, BulkKind.RETRY, rate, canary, reason)
    plan = plan_bulk(definitions, selection)
    bulk = _new_bulk(definitions, actor, plan, rate, canary, reason)
    bulk.group = selection.group
    with _taking_items(plan.kind) as uow:
        _begin(uow, actor, bulk, letters=bulk.total)
        bulk_item_rows.insert_letters(bulk.pk, plan.order, plan.skips)
    return bulk


def start_bulk_resend(
    definitions: ActiveDefinitions,
    actor: Actor,
    selection: SagaSelection,
    rate: float = DEFAULT_RATE,
    canary: int = DEFAULT_CANARY,
    reason: str = "",
) -> BulkRetry:
    """Store a new bulk re-send. It holds the records that its sagas wait on, so that nothing else re-sends them."""
    reason = _check_request(actor, BulkKind.RESEND, rate, canary, reason)
    plan = plan_bulk_resend(definitions, actor, selection)
    if not plan.order and not plan.skips:
        raise ConflictError("No saga is in this selection, so there is nothing to re-send. Look again.")
    bulk = _new_bulk(definitions, actor, plan, rate, canary, reason)
    with _taking_items(plan.kind) as uow:
        sagas = len(plan.saga_ids) + len(plan.skips)
        _begin(uow, actor, bulk, sagas=sagas, selection=selection.describe(definitions))
        bulk_item_rows.insert_resends(bulk.pk, plan.order, plan.skips)
    return bulk


def pause_bulk(actor: Actor, bulk_id: int, kind: BulkKind = BulkKind.RETRY) -> BulkRetry:
    """Stop sending for now. It keeps its items, and goes on counting the answers to those it has sent."""
    with unit_of_work() as uow:
        bulk = _lock(actor, bulk_id, kind, BulkStatus.RUNNING)
        bulk.status = BulkStatus.PAUSED
        bulk.note = ""
        cancel_queued(uow, bulk)
        _save_and_audit(uow, actor, "bulk_pause", bulk)
    return bulk


def cancel_bulk(actor: Actor, bulk_id: int, kind: BulkKind = BulkKind.RETRY) -> BulkRetry:
    """Stop sending for good, and free the items that were not sent."""
    with unit_of_work() as uow:
        bulk = _lock(actor, bulk_id, kind, BulkStatus.RUNNING, BulkStatus.PAUSED, BulkStatus.HALTED)
        stop(uow, bulk, BulkStatus.CANCELLED)
        _save_and_audit(uow, actor, "bulk_cancel", bulk)
    return bulk


def resume_bulk(actor: Actor, bulk_id: int, rate: float | None = None, kind: BulkKind = BulkKind.RETRY) -> BulkRetry:
    """Go on with a paused or halted bulk action, perhaps at another rate. One that halted begins with a new canary."""
    require_sending()
    with _taking_items(kind) as uow:
        bulk = _lock(actor, bulk_id, kind, BulkStatus.PAUSED, BulkStatus.HALTED)
        if rate is not None:
            _check_rate(kind, rate)
            bulk.rate = rate
        if bulk.status == BulkStatus.HALTED:
            _take_items_back(bulk)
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


def bulks_of(kind: BulkKind) -> QuerySet[BulkRetry]:
    """Select the bulk retries, or the bulk re-sends. The two share one series of ids."""
    return BulkRetry.objects.filter(kind=kind)


def find_bulk(bulk_id: int, kind: BulkKind = BulkKind.RETRY, *, lock: bool = False) -> BulkRetry:
    """Read one bulk action of this kind, or raise `NotFoundError`."""
    bulks = bulks_of(kind).select_for_update() if lock else bulks_of(kind)
    bulk = bulks.filter(pk=bulk_id).first()
    if bulk is None:
        raise NotFoundError(f"There is no {kind.label} {bulk_id}.")
    return bulk


def items_of(bulk: BulkRetry, outcome: str = "") -> QuerySet[BulkItem]:
    """Select the bulk action's items: all, or those with one outcome.

    A retry's come with their letters. A re-send's come with their messages, and with their sagas as `stored_saga`,
    which is None for one that has been removed.
    """
    if bulk.kind == BulkKind.RETRY:
        items = bulk.items.prefetch_related("letter")
    else:
        sagas = Saga.objects.exclude(state=NO_SIGNAL).defer("summary", "bookkeeping").select_related("series")
        messages = OutboxMessage.objects.defer("key", "value", "headers")
        items = bulk.items.prefetch_related(Prefetch("saga", sagas, "stored_saga"), Prefetch("send", messages))
    if not outcome:
        return items
    if outcome not in OUTCOMES:
        raise InvalidError(f"outcome: must be one of {', '.join(OUTCOMES)}.")
    return items.filter(state__in=OUTCOMES[outcome])


def failed_step_of(item: BulkItem) -> FailedStep:
    """Name the step that answered an item with a failure."""
    sent_for = item.letter or item.send
    return FailedStep(sent_for.saga_id, sent_for.step, sent_for.items) if sent_for else FailedStep(None, item.step, ())


def step_errors(definitions: ActiveDefinitions, bulk: BulkRetry) -> list[StepError]:
    """Group the errors of the latest items whose step answered with a failure."""
    if not bulk.step_failed:
        return []
    latest = items_of(bulk, "step_failed").order_by("-id")[:ERROR_SAMPLE_SIZE]
    return group_step_errors(definitions, map(failed_step_of, latest))


def _check_request(actor: Actor, kind: BulkKind, rate: float, canary: int, reason: str) -> str:
    """Refuse a start that is not allowed or makes no sense, and return the reason as the audit log keeps it."""
    actor.require(Role.OPERATOR)
    require_sending()
    _check_rate(kind, rate)
    if not 0 <= canary <= _MAX_CANARY:
        raise InvalidError(f"canary: must be from 0 to {_MAX_CANARY:,} {kind.sends}s.")
    return audit.optional_reason(reason)


def _new_bulk(
    definitions: ActiveDefinitions, actor: Actor, plan: Plan[Any], rate: float, canary: int, reason: str
) -> BulkRetry:
    """Make the row that carries out a plan, unless all that the plan could send is held by other bulk actions."""
    kind = plan.kind
    if not plan.order and SkipReason.OTHER_BULK in plan.skips.values():
        raise ConflictError(f"These {kind.selects}s are in another {kind.label}. Let that end, or cancel it.")
    return BulkRetry(
        kind=kind.value,
        actor=actor.name,
        actor_kind=actor.kind,
        usual_failure_share=_usual_failure_share(definitions, plan),
        reason=reason,
        rate=rate,
        canary=canary,
        canaries_left=canary,
        total=len(plan.order) + len(plan.skips),
        skipped_because=plan.skipped_because,
    )


def _begin(uow: UnitOfWork, actor: Actor, bulk: BulkRetry, **details: object) -> None:
    bulk.created_at = bulk.began_at = uow.now
    _save_and_audit(uow, actor, f"bulk_{bulk.kind}", bulk, bulk.reason, **details, rate=bulk.rate, canary=bulk.canary)


def _usual_failure_share(definitions: ActiveDefinitions, plan: Plan[Any]) -> float:
    """Work out how many of the plan's items their steps would refuse on an ordinary day, from the stored sagas."""
    counts = SagaCounts()
    expected_failures = 0.0
    for (saga_type, step), items in plan.steps.items():
        steps = list(definitions.definition(saga_type).steps)
        if step not in steps:
            continue
        failures = [counts.count(saga_type, [SagaState.FAILED], name) for name in steps[steps.index(step) :]]
        reached = counts.count(saga_type, [SagaState.COMPLETED]) + sum(failures)
        if reached >= _MIN_HISTORY:
            expected_failures += items * failures[0] / reached
    return expected_failures / len(plan.order) if plan.order else 0.0


def _check_rate(kind: BulkKind, rate: float) -> None:
    if not SLOWEST_RATE <= rate <= FASTEST_RATE:
        raise InvalidError(f"rate: must be from {SLOWEST_RATE} to {FASTEST_RATE:,.0f} {kind.sends}s a second.")


@contextmanager
def _taking_items(kind: BulkKind) -> Iterator[UnitOfWork]:
    """Open a unit of work in which a bulk action takes hold of its items. A constraint lets only one hold each."""
    try:
        with unit_of_work() as uow:
            yield uow
    except IntegrityError:
        raise ConflictError(f"Another {kind.label} took some of these {kind.selects}s just now. Look again.") from None


def _take_items_back(bulk: BulkRetry) -> None:
    """Hold again the items that a halt released, except those that another bulk action has taken since."""
    released = bulk.items.filter(state=BulkItemState.RELEASED)
    held = "letter_id" if bulk.kind == BulkKind.RETRY else "record_id"
    held_elsewhere = Exists(BulkItem.objects.filter(state__in=HOLDING, **{held: OuterRef(held)}))
    lost = released.filter(held_elsewhere).update(state=BulkItemState.SKIPPED, skip_reason=SkipReason.OTHER_BULK)
    bulk.count_skipped(SkipReason.OTHER_BULK, lost)
    released.update(state=BulkItemState.WAITING)


def _lock(actor: Actor, bulk_id: int, kind: BulkKind, *allowed: BulkStatus) -> BulkRetry:
    """Lock a bulk action for an operator's control, which is possible only in the allowed statuses."""
    actor.require(Role.OPERATOR)
    bulk = find_bulk(bulk_id, kind, lock=True)
    if bulk.status not in allowed:
        raise ConflictError(f"This {kind.label} is {bulk.status}, and that needs one that is {' or '.join(allowed)}.")
    return bulk


def _save_and_audit(
    uow: UnitOfWork, actor: Actor, action: str, bulk: BulkRetry, reason: str = "", **details: object
) -> None:
    bulk.save()
    audit.record(actor, action, f"{bulk.words.collection}/{bulk.pk}", reason, **details)
    uow.subjects.add(Subject.BULKS)

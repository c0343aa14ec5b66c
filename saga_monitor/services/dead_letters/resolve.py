"""Closes dead letters and sagas by hand."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from django.db.models import Exists, OuterRef, Q

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.money import Totals
from saga_monitor.domain.retry_policy import SendOutcome, SkipReason, already_closed
from saga_monitor.domain.roles import Role
from saga_monitor.domain.shape import OPEN_STATES, Shape
from saga_monitor.domain.states import OutboxState, Resolution, SagaState, StepStatus
from saga_monitor.domain.step_rules import Standing
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict
from saga_monitor.live.changes import Subject
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.selection import Selection, remember_preview
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.outbox import delivery
from saga_monitor.services.outbox.delivery import LockedMessage
from saga_monitor.services.outbox.outcomes import SendResult, resend_results, retry_results
from saga_monitor.services.outbox.send_facts import unread_sends
from saga_monitor.services.sagas.findings import acknowledge_of_saga
from saga_monitor.services.sagas.queries import find_saga
from saga_monitor.services.sagas.selection import amounts_of
from saga_monitor.services.unit_of_work import letter_transitions
from saga_monitor.services.unit_of_work.letter_locks import (
    SAGA_REMOVED,
    LoadedLetter,
    lock_letter,
    lock_letters,
    lock_saga,
    lock_sagas,
    read_sagas_unlocked,
)
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store.columns import MAX_BIGINT
from saga_monitor.store.commits import in_parts
from saga_monitor.store.metrics import RESOLVED
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage, Saga
from saga_monitor.store.models.outbox import UNDER_WAY
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.saga_rows import SagaRow

_IN_DOUBT = "has not answered, and may have taken effect"
_MAX_NAMED_ITEMS = 5


@dataclass(frozen=True)
class Debt:
    """Unfinished work of one step."""

    step: str
    what: str
    """Follows the step's name in a sentence."""


def debts(definition: Definition, verdict: Verdict) -> list[Debt]:
    """List what a saga has left unfinished, which nobody will chase once the saga is resolved."""
    if verdict.shape.state == SagaState.COMPLETED:
        return []
    steps = reversed(definition.steps) if verdict.shape.rolling_back else definition.steps
    found = []
    for name in steps:
        standings = (verdict.items or {}).get(name) or {"": verdict.shape.standings[name]}
        items_by_debt: dict[str, list[str]] = defaultdict(list)
        for item, standing in standings.items():
            if what := _debt_of(verdict.shape, name, standing):
                items_by_debt[what].append(item)
        found += [Debt(name, what + _naming(items)) for what, items in items_by_debt.items()]
    return sorted(found, key=lambda debt: debt.what.startswith(_IN_DOUBT))


def _debt_of(shape: Shape, step: str, standing: Standing) -> str:
    """Say what a step, or one of its items, has left unfinished. It is '' where that is nothing."""
    if standing.compensation_failed:
        return "could not be undone"
    if not shape.rolling_back:
        is_over = standing.completed or standing.status == StepStatus.SKIPPED
        was_left = standing.status == StepStatus.FAILED and step not in shape.waiting
        return "" if is_over or was_left else "has not completed"
    if standing.owes:
        return "was asked to be undone, but is not" if standing.status == StepStatus.COMPENSATING else "is not undone"
    is_awaited = step in shape.waiting and not standing.settled
    return _IN_DOUBT if is_awaited or standing.status == StepStatus.EXECUTING else ""


def _naming(items: list[str]) -> str:
    """Name some items in brackets. A step that has none has the one item ''."""
    if items == [""]:
        return ""
    more = f" and {len(items) - _MAX_NAMED_ITEMS:,} more" if len(items) > _MAX_NAMED_ITEMS else ""
    return f" ({', '.join(items[:_MAX_NAMED_ITEMS])}{more})"


@dataclass(frozen=True)
class ResolvePreview:
    """What resolving a selection of letters would close."""

    letter_ids: list[int]
    """The selected letters that are not closed."""
    sends_in_kafka: int
    """The retries and re-sends for their sagas that a service may yet handle."""
    oldest_at: Micros | None
    """When the oldest of them was first dead-lettered."""
    as_of: str
    amounts: Totals
    """Of their sagas, each counted once."""


def preview_resolve(definitions: ActiveDefinitions, selection: Selection) -> ResolvePreview:
    """Count the letters that a resolution would close, and remember them under the returned `as_of`."""
    selected = selection.letter_ids()
    waiting = DeadLetter.objects.exclude(status__in=CLOSED_STATUSES).order_by("id")
    letter_ids = []
    arrivals = []
    in_kafka = set()
    saga_ids: set[int] = set()
    for chunk in in_chunks(selected):
        letters = list(waiting.filter(id__in=chunk))
        letter_ids += [letter.pk for letter in letters]
        saga_ids.update(letter.saga_id for letter in letters if letter.saga_id)
        arrivals += [letter.first_at for letter in letters]
        in_kafka |= {result.message.pk for result in sends_in_kafka(definitions, letters=letters)}
    as_of = remember_preview(selected, dict.fromkeys(set(selected) - set(letter_ids), SkipReason.CLOSED))
    return ResolvePreview(letter_ids, len(in_kafka), min(arrivals, default=None), as_of, amounts_of(saga_ids))


def sends_in_kafka(
    definitions: ActiveDefinitions, *, letters: Collection[DeadLetter] = (), saga_ids: Collection[int] = ()
) -> list[SendResult]:
    """List the sends that a service may yet handle, for these letters and for all of their sagas.

    Resolving cannot take those back. Someone who then does the work by hand may have it done twice.
    """
    saga_ids = {*saga_ids, *(letter.saga_id for letter in letters if letter.saga_id)}
    concerned = DeadLetter.objects.filter(Q(id__in=[letter.pk for letter in letters]) | Q(saga_id__in=saga_ids))
    retried = concerned.filter(Exists(OutboxMessage.objects.filter(letter=OuterRef("id"))))
    resent_ids = set(OutboxMessage.objects.filter(saga_id__in=saga_ids).values_list("saga_id", flat=True))
    results = retry_results(list(retried))
    results += resend_results(definitions, read_sagas_unlocked(definitions, resent_ids).values())
    failed_again = [result.message for result in results if result.outcome == SendOutcome.FAILED_AGAIN]
    unread = unread_sends(definitions, failed_again, list(concerned)) if failed_again else []
    return [result for result in results if result.may_yet_be_handled or result.message in unread]


def resolve_warning(sends: int) -> str:
    """Give the warning for a resolution with that many `sends_in_kafka`, or '' for none."""
    if not sends:
        return ""
    subject = "A retry or re-send is" if sends == 1 else f"{sends:,} retries or re-sends are"
    return (
        f"{subject} already in Kafka with no answer yet. Resolving does not take that back, so the service may still "
        "do the work. The monitor goes on following the outcome."
    )


def resolve_letter(
    actor: Actor, letter_id: int, reason: str, *, close_saga: bool = False, outcome: Resolution = Resolution.UNKNOWN
) -> AuditEntry:
    """Close one letter by hand, and with `close_saga` its saga too, which then has that `outcome`."""
    actor.require(Role.OPERATOR)
    _refuse_idle_outcome(outcome, close_saga)
    reason = audit.required_reason(reason)
    with unit_of_work() as uow:
        loaded = lock_letter(uow, letter_id)
        letter, saga = loaded
        if letter.status in CLOSED_STATUSES:
            raise ConflictError(already_closed(letter.status, letter.answer))
        _close_letters(uow, [loaded])
        entry = audit.record(actor, "resolve", letter, reason, close_saga=close_saga)
        if close_saga and saga and _can_be_closed(saga):
            _close_saga(uow, actor, saga, reason, outcome)
    return entry


def resolve_letters(
    actor: Actor,
    selection: Selection,
    reason: str,
    *,
    close_sagas: bool = False,
    outcome: Resolution = Resolution.UNKNOWN,
) -> tuple[int, int]:
    """Close many letters by hand. Returns how many were resolved, and how many were skipped.

    A letter is skipped if it is closed already or was so in the preview, or if its retry is being sent at this moment.
    A saga is left open if it has gained another letter since the preview, because it would close that one too.
    """
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    _refuse_idle_outcome(outcome, close_sagas)
    letter_ids = selection.letter_ids()
    skipped = selection.skipped_by_preview()
    counted = [letter_id for letter_id in letter_ids if skipped.get(letter_id) != SkipReason.CLOSED]
    with in_parts():
        chunks = in_chunks(counted)
        resolved = sum(_resolve_chunk(actor, selection, chunk, reason, close_sagas, outcome) for chunk in chunks)
    return resolved, len(letter_ids) - resolved


def resolve_saga(
    actor: Actor,
    saga_type: str,
    saga_id: str,
    reason: str,
    run: int | None = None,
    *,
    outcome: Resolution = Resolution.UNKNOWN,
) -> AuditEntry:
    """Close a saga and its letters by hand. Of an id's runs, it is the latest unless `run` is given."""
    return resolve_stored_saga(actor, find_saga(saga_type, saga_id, run), reason, outcome=outcome)


def resolve_stored_saga(
    actor: Actor,
    saga: Saga,
    reason: str,
    newest_finding: int | None = None,
    *,
    outcome: Resolution = Resolution.UNKNOWN,
) -> AuditEntry:
    """Close exactly this saga and its letters, whatever runs its id has gained since it was read.

    Its findings are acknowledged. With `newest_finding`, the last id that the operator saw, later ones are not.
    """
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    with unit_of_work() as uow:
        loaded = lock_saga(uow, saga.pk)
        row = loaded.row
        if row.state == NO_SIGNAL:
            raise NotFoundError(SAGA_REMOVED)
        if not is_resolvable(row):
            raise ConflictError(f"This saga is {row.state} already, and has nothing left to close.")
        findings = acknowledge_of_saga(actor, row.id, MAX_BIGINT if newest_finding is None else newest_finding)
        return _close_saga(uow, actor, loaded, reason, outcome, findings)


def is_resolvable(row: Saga | SagaRow) -> bool:
    """Say whether a saga has anything left that resolving it would close."""
    needs_attention = row.state in OPEN_STATES or row.dead_letters or row.findings
    return row.state != SagaState.RESOLVED and bool(needs_attention)


def _refuse_idle_outcome(outcome: Resolution, closes_saga: bool) -> None:
    if outcome != Resolution.UNKNOWN and not closes_saga:
        raise InvalidError("An outcome is a saga's. Close the saga too, or leave the outcome unknown.")


def _resolve_chunk(
    actor: Actor, selection: Selection, letter_ids: Collection[int], reason: str, close_sagas: bool, outcome: Resolution
) -> int:
    with unit_of_work() as uow:
        locked = lock_letters(uow, letter_ids).values()
        being_sent = OutboxMessage.objects.filter(state=OutboxState.SENDING, letter__isnull=False)
        busy_sagas_by_letter = dict(being_sent.values_list("letter_id", "letter__saga_id"))
        to_close = [
            loaded
            for loaded in locked
            if loaded.letter.status not in CLOSED_STATUSES and loaded.letter.pk not in busy_sagas_by_letter
        ]
        _close_letters(uow, to_close)
        audit.save_all(
            [audit.entry(actor, "resolve", letter, reason, close_saga=close_sagas) for letter, _ in to_close]
        )
        if close_sagas:
            left_open = {*busy_sagas_by_letter.values(), *selection.sagas_with_unseen_letters(uow.sagas)}
            for _, saga in to_close:
                if saga and _can_be_closed(saga) and saga.row.id not in left_open:
                    _close_saga(uow, actor, saga, reason, outcome)
    return len(to_close)


def _close_letters(uow: UnitOfWork, letters: Collection[LoadedLetter]) -> None:
    """Resolve locked letters, and call off their retries that have not gone out."""
    by_id = {loaded.letter.pk: loaded for loaded in letters}
    for message in OutboxMessage.objects.filter(letter_id__in=by_id, state__in=UNDER_WAY):
        if message.state == OutboxState.SENDING:
            raise ConflictError("A retry is being sent right now. See what comes of it before you resolve.")
        locked = LockedMessage(message, by_id[message.letter_id or 0])
        delivery.cancelled(uow, locked, "the letter was resolved while it waited.")
    for letter, _ in letters:
        letter_transitions.resolve(letter, uow.now)


def _can_be_closed(saga: LoadedSaga) -> bool:
    return saga.row.state != NO_SIGNAL and saga.row.resolved_at is None


def _close_saga(
    uow: UnitOfWork, actor: Actor, saga: LoadedSaga, reason: str, outcome: Resolution, acknowledged: Sequence[str] = ()
) -> AuditEntry:
    """Resolve one locked saga with its waiting letters, and save its audit entry."""
    waiting = lock_waiting_letters(uow, [saga.row.id])[saga.row.id]
    entry = close_saga_and_letters(uow, actor, saga, waiting, reason, outcome, acknowledged)
    audit.save_all([entry])
    return entry


def lock_waiting_letters(uow: UnitOfWork, saga_ids: Collection[int]) -> dict[int, list[LoadedLetter]]:
    """Lock these sagas and their letters, and give each saga's letters that are not closed."""
    lock_sagas(uow, set(saga_ids))
    letter_ids = list(DeadLetter.objects.filter(saga_id__in=saga_ids).order_by("id").values_list("id", flat=True))
    waiting: dict[int, list[LoadedLetter]] = defaultdict(list)
    for loaded in lock_letters(uow, letter_ids).values() if letter_ids else ():
        if loaded.letter.status not in CLOSED_STATUSES:
            waiting[loaded.letter.saga_id or 0].append(loaded)
    return waiting


def close_saga_and_letters(
    uow: UnitOfWork,
    actor: Actor,
    saga: LoadedSaga,
    waiting: Collection[LoadedLetter],
    reason: str,
    outcome: Resolution,
    acknowledged: Sequence[str] = (),
) -> AuditEntry:
    """Resolve a locked saga with its waiting letters, and return the audit entry that the caller must save.

    The entry records what the saga left unfinished, and the kinds of findings that the caller has `acknowledged`.
    """
    row = saga.row
    verdict = saga.verdict()
    if waiting:
        _close_letters(uow, waiting)
    row.resolved_at = uow.now
    row.stored_at = uow.now
    saga.bookkeeping.resolved_as = outcome.value
    uow.metrics.count(RESOLVED, row.type, outcome.value)
    details: dict[str, object] = {
        "state": row.state,
        "owed": list(dict.fromkeys(debt.step for debt in debts(saga.definition, verdict))) if verdict else [],
        "letters": [letter.pk for letter, _ in waiting],
        "outcome": outcome.value,
    }
    if acknowledged:
        uow.subjects.add(Subject.FINDINGS)
        details["acknowledged"] = list(acknowledged)
    return audit.entry(actor, "resolve_saga", row, reason, **details)

"""Re-sends: sending again the record that a stuck saga waits on, where no dead letter holds that record."""

from typing import Any, NamedTuple

from saga_monitor.domain import retry_policy
from saga_monitor.domain.items import item_name
from saga_monitor.domain.money import total_of
from saga_monitor.domain.retry_policy import AwaitedStep, SendFacts
from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.preview import Preview
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, NotFoundError
from saga_monitor.services.outbox.enqueue import Force, new_resend, require_allowed
from saga_monitor.services.outbox.outcomes import SendResult, resend_results
from saga_monitor.services.outbox.resend_facts import ResendFactsReader, Wait
from saga_monitor.services.sagas.awaited_record import AwaitedRecord
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.services.unit_of_work.letter_locks import SAGA_REMOVED, lock_saga, read_sagas_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store.columns import escape
from saga_monitor.store.models import AuditEntry, Saga

WARNING = "No waiting dead letter holds this record. The service may have handled it, and only its answer be lost."


class ResendTarget(NamedTuple):
    """What a re-send is for."""

    step: str
    item: str
    """Empty for a step that has no items."""
    undoing: bool
    reaches_other_items: bool
    """The record that would be sent is not this item's alone."""


class _Candidate(NamedTuple):
    """A possible re-send, with the facts by which the policy assesses it."""

    wait: Wait
    awaited: AwaitedRecord | None
    facts: SendFacts


def resend(
    actor: Actor, saga: Saga, step: str = "", *, item: str = "", force: Force = False, reason: str = ""
) -> AuditEntry:
    """Queue a re-send, if the retry policy allows it. Its step and item are by default those awaited first."""
    actor.require(Role.OPERATOR)
    with unit_of_work() as uow:
        locked = lock_saga(uow, saga.pk)
        wait, awaited, facts = _find_candidate(uow.definitions, locked, step, item)
        assessment = retry_policy.assess(facts)
        if awaited is None:
            raise ConflictError(assessment.refusal)
        reason = require_allowed(assessment, force, reason)

        entry = resend_entry(actor, locked, wait, awaited, reason, forced=list(assessment.risks))
        audit.save_all([entry])
        new_resend(uow, locked, wait, awaited, entry, assessment.risks).save()
    return entry


def resend_entry(
    actor: Actor, saga: LoadedSaga, wait: Wait, awaited: AwaitedRecord, reason: str, **details: Any
) -> AuditEntry:
    """Build the audit entry of a re-send, without saving it."""
    of_item = {"item": escape(wait.item)} if wait.item else {}
    topic = awaited.record.topic
    return audit.entry(actor, "resend", saga.row, reason, topic=topic, step=wait.step, **details, **of_item)


def preview_resend(
    definitions: ActiveDefinitions, actor: Actor, saga: Saga, step: str = "", item: str = ""
) -> tuple[ResendTarget, Preview]:
    """Show what a re-send would do. Also returns what it is for, for a caller that named no step or no item."""
    loaded = _read_unlocked(definitions, saga)
    wait, awaited, facts = _find_candidate(definitions, loaded, step, item)
    assessment = retry_policy.assess(facts)
    record = awaited.record if awaited else None
    shown = RedactedEvents(definitions, actor, saga).redactor([record]).record(record) if record else None
    awaited_step = AwaitedStep.without_letter(loaded.definition, None, wait.step, undoing=wait.undoing)
    preview = Preview(
        assessment=assessment,
        produced_at=record.time if record else None,
        amounts=total_of([saga.money]),
        topic=record.topic if record else None,
        partition=record.partition if record else None,
        record=shown,
        is_event=not (awaited and awaited.is_command),
        expects_answer=awaited_step.expects_answer,
        timeout=awaited_step.timeout,
    )
    is_for_others = bool(wait.item and awaited and awaited.items != (wait.item,))
    return ResendTarget(wait.step, wait.item, wait.undoing, is_for_others), preview


def resends_of(definitions: ActiveDefinitions, saga: Saga) -> list[SendResult]:
    """List the saga's re-sends, oldest first, each with what came of it."""
    return resend_results(definitions, [_read_unlocked(definitions, saga)])


def _find_candidate(definitions: ActiveDefinitions, saga: LoadedSaga, step: str, item: str) -> _Candidate:
    verdict = saga.verdict()
    item = item_name(item)
    waiting = verdict.shape.waiting if verdict else ()
    if not step and waiting:
        step = next((name for name in waiting if verdict and item in (verdict.items or {}).get(name, ())), waiting[0])
    undoing = verdict is not None and step in verdict.shape.owed
    if verdict and not item:
        item = next(iter(verdict.awaited_items(step, undoing=undoing)), "")
    wait = Wait(step, item, undoing)
    facts, awaited = ResendFactsReader(definitions, [saga]).of_request(saga, wait)
    if retry_policy.why_nothing_is_awaited(facts):
        awaited = None
    return _Candidate(wait, awaited, facts)


def _read_unlocked(definitions: ActiveDefinitions, saga: Saga) -> LoadedSaga:
    loaded = read_sagas_unlocked(definitions, [saga.pk]).get(saga.pk)
    if loaded is None:
        raise NotFoundError(SAGA_REMOVED)
    return loaded

"""Sends again the record that a stuck saga is waiting on, where no dead letter holds it."""

from dataclasses import dataclass

from django.conf import settings

from saga_monitor.domain.event import Event
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.letters import answer_slots
from saga_monitor.domain.retry_safety import answer_timeout
from saga_monitor.domain.roles import Role
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.summary import BlockedStep
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.preview import Preview
from saga_monitor.services.dead_letters.retry import READ_ONLY, Force, accept_risks, new_send
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, NotFoundError
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.sagas.timeline import RedactedEvents
from saga_monitor.services.unit_of_work.letter_locks import read_sagas_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, all_ids, event_of
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store import record_rows, saga_rows
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage, Saga
from saga_monitor.store.models.outbox import CANCELLED, FAILED, SENT, UNDER_WAY

WARNING = "No dead letter says that this record failed. The service may have handled it, and only its answer be lost."
_LATEST_RECORDS = 500


@dataclass(frozen=True)
class Resend:
    """What the saga waits for, and whether its record may go again."""

    step: str
    undoing: bool
    event: Event | None
    is_command: bool
    refusal: str
    risks: list[str]


def resend(actor: Actor, found: Saga, step: str = "", *, force: Force = False, reason: str = "") -> AuditEntry:
    actor.require(Role.OPERATOR)
    with unit_of_work() as uow:
        if not (rows := saga_rows.lock_by_id([found.pk])):
            raise NotFoundError("This saga has just been removed.")
        wanted = _examine(uow.definitions, uow.open(rows[0]), step)
        if wanted.refusal or not wanted.event:
            raise ConflictError(wanted.refusal)
        record, reason = wanted.event.record, accept_risks(wanted.risks, force, reason)
        details = {"topic": record.topic, "step": wanted.step, "forced": wanted.risks}
        action = audit.record(actor, "resend", (found.type, found.external_id), reason, **details)
        headers = tuple(pair for pair in record.headers if pair[0] != ACTION_HEADER)
        outgoing = OutgoingRecord(record.topic, record.partition, record.key, record.value, headers)
        new_send(uow, outgoing, action, as_given=True, saga=found, step=wanted.step, undoing=wanted.undoing).save()
        uow.subjects.add("letters")
    return action


def preview_resend(definitions: ActiveDefinitions, actor: Actor, found: Saga, step: str = "") -> tuple[str, Preview]:
    """With the step, which by default is the one that the saga waits for first."""
    saga = _peek(definitions, found)
    wanted = _examine(definitions, saga, step)
    record = wanted.event.record if wanted.event else None
    shown = RedactedEvents(definitions, actor, found).redactor([record]).record(record) if record else None
    topic, partition = (record.topic, record.partition) if record else (None, None)
    hold = _awaiting(wanted.step, wanted.undoing)
    waits = bool(answer_slots(saga.definition, hold)), answer_timeout(saga.definition, hold)
    return wanted.step, Preview(wanted.refusal, wanted.risks, topic, partition, shown, not wanted.is_command, *waits)


def resends_of(definitions: ActiveDefinitions, found: Saga) -> list[tuple[OutboxMessage, str]]:
    """Oldest first, each with its outcome: `retrying`, `recovered`, `failed_again`, `unconfirmed` or `not_sent`."""
    return _outcomes(definitions, _peek(definitions, found))


def resend_obstacle(saga: LoadedSaga | None, step: str, *, undoing: bool) -> str:
    """Checked when a re-send is asked for, and again when it is sent."""
    verdict = saga.verdict() if saga else None
    if not (saga and verdict and verdict.state in OPEN_STATES):
        return "the saga has ended."
    if saga.row.dead_letters:
        return "the saga has a dead letter. Retry that instead."
    shape = verdict.shape
    if step not in shape.waiting or undoing != (step in shape.owed):
        return f"the saga is not waiting for {step or 'any step'}."
    if shape.rolling_back and not undoing:
        return "it would drive the saga forward, but the saga is rolling back."
    return ""


def _examine(definitions: ActiveDefinitions, saga: LoadedSaga, step: str) -> Resend:
    verdict = saga.verdict()
    step = step or (next(iter(verdict.shape.waiting), "") if verdict else "")
    undoing = bool(verdict and step in verdict.shape.owed)
    obstacle = resend_obstacle(saga, step, undoing=undoing)
    if obstacle or not saga.row.stuck:
        return Resend(step, undoing, None, False, f"Nothing can be re-sent: {obstacle or 'the saga is not stuck.'}", [])
    event, is_command, imported = _awaited_record(definitions, saga, step, undoing)
    earlier = [
        outcome for send, outcome in _outcomes(definitions, saga) if (send.step, send.undoing) == (step, undoing)
    ]
    refusals = {
        READ_ONLY: settings.MONITOR.read_only,
        "The saga's definition is gone, so no answer could be seen.": saga.row.type not in definitions.followed,
        "A re-send for this step is under way.": "retrying" in earlier,
        "The monitor holds no record that this step is waiting on.": event is None,
    }
    keys = [key for key, hold in saga.summary.blocked_steps.items() if (hold.step, hold.undoing) == (step, undoing)]
    risks = {
        "unconfirmed": "unconfirmed" in earlier,
        "imported": imported,
        "done_by_hand": DeadLetter.objects.filter(key__in=keys, status="resolved").exists(),
    }
    refusal = next((text for text, holds in refusals.items() if holds), "")
    return Resend(step, undoing, event, is_command, refusal, [risk for risk, holds in risks.items() if holds])


def _awaited_record(
    definitions: ActiveDefinitions, saga: LoadedSaga, step: str, undoing: bool
) -> tuple[Event | None, bool, bool]:
    """The step's command or, where none was seen, the last answer that should have set it off.

    Also says whether it is a command, and whether it came from a dump.
    """
    definition, ids = saga.definition, all_ids(saga.definition, saga.row.external_id)
    rows = record_rows.where("saga_id = ? ORDER BY time DESC, id DESC LIMIT ?", saga.row.id, _LATEST_RECORDS)
    events = [(event, row.imported) for row in rows if (event := event_of(definitions, definition, ids, row))]
    stage = next(stage for stage in definition.stages if definition.steps[step] in stage.steps)
    beside = {each.name for branch in stage.branches if definition.steps[step] not in branch for each in branch}
    command, causes = ("compensating", ("compensated", "failed")) if undoing else ("started", ("completed",))
    for event, imported in events:
        if not event.original and any(route.signal == command and step in route.steps for route in event.routes):
            return event, True, imported
    for event, imported in events:
        routes = (route for route in event.routes if route.signal == "failed" or not beside.issuperset(route.steps))
        if not event.original and any(route.signal in causes for route in routes):
            return event, False, imported
    return None, False, False


def _outcomes(definitions: ActiveDefinitions, saga: LoadedSaga) -> list[tuple[OutboxMessage, str]]:
    sends = OutboxMessage.objects.filter(saga_id=saga.row.id).select_related("action").defer("key", "value", "headers")
    watermark = Watermarks(definitions).of_type(saga.row.type)
    return [(send, _outcome(saga, send, watermark)) for send in sends.order_by("id")]


def _outcome(saga: LoadedSaga, send: OutboxMessage, watermark: int) -> str:
    if send.state in (*UNDER_WAY, FAILED, CANCELLED):
        return "retrying" if send.state in UNDER_WAY else "not_sent"
    hold, verdict = _awaiting(send.step, send.undoing), saga.verdict()
    signals, slots = verdict.signals if verdict else {}, answer_slots(saga.definition, hold)
    if any(it.step == send.step and it.last_attempt > send.requested_at for it in saga.summary.blocked_steps.values()):
        return "failed_again"
    if any(slot in signals and signals[slot].last_kafka >= send.requested_at for slot in slots):
        return "recovered"
    due_at = (send.finished_at or 0) + answer_timeout(saga.definition, hold)
    return "retrying" if slots and send.state == SENT and watermark < due_at else "unconfirmed"


def _awaiting(step: str, undoing: bool) -> BlockedStep:
    """A re-send waits for the same answer as a dead letter of that step would."""
    return BlockedStep(0, 0, 0, "", step, undoing, False, True)


def _peek(definitions: ActiveDefinitions, found: Saga) -> LoadedSaga:
    if saga := read_sagas_unlocked(definitions, [found.pk]).get(found.pk):
        return saga
    raise NotFoundError("This saga has just been removed.")

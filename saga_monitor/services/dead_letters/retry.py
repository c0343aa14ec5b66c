"""Asks for a dead letter to be sent again. `sending` carries that out."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from django.conf import settings

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_safety import RISKS, saga_risks
from saga_monitor.domain.roles import Role
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, UnsafeRetryError
from saga_monitor.services.outbox.retry_content import NOWHERE, retry_records
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, lock_letter
from saga_monitor.services.unit_of_work.letter_transitions import set_mark
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import record_rows
from saga_monitor.store.models import AuditEntry, BulkItem, DeadLetter, OutboxMessage
from saga_monitor.store.models.bulk_retries import HOLDING
from saga_monitor.store.models.outbox import SENDING, SENT, UNDER_WAY, UNKNOWN
from saga_monitor.store.record_rows import pack_headers

READ_ONLY = "This monitor is read-only: it sends nothing to Kafka."

Force = bool | Collection[str]
"""True accepts every risk. A page names the risks that it showed, so that a newer one still refuses."""


class Activity:
    """What else is being sent for some letters and their sagas, read once for all of them."""

    def __init__(self, letter_ids: Collection[int]) -> None:
        self.busy = being_sent(letter_ids)
        self.resends: dict[tuple[int | None, str, bool], set[bytes]] = defaultdict(set)
        """The action ids of the re-sends that Kafka may have, by saga, step and direction."""
        sagas = DeadLetter.objects.filter(id__in=letter_ids).values("saga_id")
        gone = OutboxMessage.objects.filter(saga_id__in=sagas, state__in=(SENDING, SENT, UNKNOWN))
        for saga_id, step, undoing, uid in gone.values_list("saga_id", "step", "undoing", "action__uid"):
            self.resends[saga_id, step, undoing].add(str(uid).encode())


def retry_letter(actor: Actor, letter_id: int, *, force: Force = False, reason: str = "") -> AuditEntry:
    actor.require(Role.OPERATOR)
    with unit_of_work() as uow:
        locked = lock_letter(uow, letter_id)
        if refusal := refusal_of(uow.definitions, locked.letter):
            raise ConflictError(refusal)
        outgoing = retry_records(uow.definitions, [locked.letter]).get(letter_id)
        if outgoing is None:
            raise ConflictError(NOWHERE)
        risks = request_risks(locked)
        reason = accept_risks(risks, force, reason)
        action = audit.record(actor, "retry", locked.letter, reason, topic=outgoing.topic, forced=risks)
        queue_send(uow, locked.letter, outgoing, action, risks).save()
    return action


def accept_risks(risks: Sequence[str], force: Force, reason: str) -> str:
    """Refuse unless they are forced with a reason. Gives the reason as the audit log keeps it."""
    if risks and force is not True and not set(risks) <= set(force or ()):
        explained = " ".join(RISKS[risk] for risk in risks)
        raise UnsafeRetryError(f"This retry is unsafe. {explained} To send it anyway, force it with a reason.", risks)
    return audit.required_reason(reason) if risks else audit.optional_reason(reason)


def require_sending() -> None:
    if settings.MONITOR.read_only:
        raise ConflictError(READ_ONLY)


def refusal_of(definitions: ActiveDefinitions, letter: DeadLetter) -> str:
    """Why a letter cannot be retried alone, whatever the `force`."""
    if settings.MONITOR.read_only:
        return READ_ONLY
    if letter.status in CLOSED_STATUSES:
        return f"This letter is {letter.status} already."
    if letter.status == "retrying" or being_sent([letter.pk]):
        return "A retry of this letter is under way."
    if bulk_id := holding_bulks([letter.pk]).get(letter.pk):
        return f"This letter is in bulk retry {bulk_id}. Let that end, or cancel it."
    if not is_followed(definitions, letter):
        return f"The definition of {letter.saga_type} is gone, so its answer could not be seen."
    return ""


def is_followed(definitions: ActiveDefinitions, letter: DeadLetter) -> bool:
    return not letter.saga_id or letter.saga_type in definitions.followed


def being_sent(letter_ids: Collection[int]) -> set[int | None]:
    return set(
        OutboxMessage.objects.filter(letter_id__in=letter_ids, state__in=UNDER_WAY).values_list("letter_id", flat=True)
    )


def holding_bulks(letter_ids: Collection[int]) -> dict[int, int]:
    return dict(
        BulkItem.objects.filter(letter_id__in=letter_ids, state__in=HOLDING).values_list("letter_id", "bulk_id")
    )


def standing_risks(locked: LoadedLetter) -> list[str]:
    """The risks that are checked both when a retry is asked for and when it is sent."""
    letter, saga, hold = locked.letter, locked.saga, locked.blocked_step
    risks = saga_risks(saga.definition, hold, saga.verdict()) if saga and hold else []
    flags = {
        "unconfirmed": "unconfirmed" in (letter.status, letter.traffic),
        "imported": letter.imported,
        "unplaced": letter.unplaced,
    }
    return risks + [risk for risk, holds in flags.items() if holds]


def request_risks(
    locked: LoadedLetter, activity: Activity | None = None, unsaved: Mapping[int, DeadLetter] | None = None
) -> list[str]:
    """The keys of the `RISKS` of asking for a retry now. `unsaved` has the letters that this transaction changed."""
    letter, saga, hold = locked.letter, locked.saga, locked.blocked_step
    risks = standing_risks(locked)
    if saga and hold and hold.step:
        # An orchestrator that repeats a command with a new timestamp leaves two letters for one refund.
        same = [
            key for key, it in saga.summary.blocked_steps.items() if (it.step, it.undoing) == (hold.step, hold.undoing)
        ]
        siblings = DeadLetter.objects.filter(key__in=same).exclude(pk=letter.pk) if len(same) > 1 else ()
        if any((unsaved or {}).get(each.pk, each).status in ("retrying", "unconfirmed") for each in siblings):
            risks.append("sibling")
        resends = (activity or Activity([letter.pk])).resends.get((saga.row.id, hold.step, hold.undoing))
        # A late dead letter of the first copy says nothing about the second.
        if resends and resends - {row.record.header(ACTION_HEADER) for row in record_rows.of_letters([letter.pk])}:
            risks.append("resent")
    return risks


def queue_send(
    uow: UnitOfWork, letter: DeadLetter, outgoing: OutgoingRecord, action: AuditEntry, accepted_risks: Sequence[str]
) -> OutboxMessage:
    """Mark a locked letter as retrying, and give the outbox row for the caller to save."""
    send = new_send(uow, outgoing, action)
    send.letter, send.accepted_risks = letter, list(accepted_risks)
    send.earlier_mark, send.earlier_attempts = letter.mark if letter.mark == letter.status else "", letter.attempts
    letter.send_problem = ""
    set_mark(letter, "retrying", uow.now, lapses=False)
    return send


def new_send(uow: UnitOfWork, outgoing: OutgoingRecord, action: AuditEntry, **columns: object) -> OutboxMessage:
    send = OutboxMessage(action=action, requested_at=uow.now, not_before=uow.now, **columns)
    address(send, outgoing)
    return send


def address(send: OutboxMessage, outgoing: OutgoingRecord) -> None:
    send.topic, send.partition, send.key, send.value = outgoing[:4]
    send.headers = pack_headers(outgoing.headers)

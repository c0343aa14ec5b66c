"""Asks for a dead letter to be sent again. `sending` carries that out."""

from collections.abc import Sequence

from django.conf import settings

from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_safety import RISKS, saga_risks
from saga_monitor.kafka.courier import Outgoing
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ConflictError, UnsafeRetryError
from saga_monitor.services.letter_locks import LockedLetter, lock_letter
from saga_monitor.services.letter_rows import set_mark
from saga_monitor.services.restating import Restatement, restating
from saga_monitor.services.retry_content import retry_records
from saga_monitor.store.models import Action, DeadLetter, Send
from saga_monitor.store.models.actions import UNDER_WAY
from saga_monitor.store.record_rows import pack_headers


def retry_letter(actor: Actor, letter_id: int, *, force: bool = False, reason: str = "") -> Action:
    actor.require("operator")
    with restating() as change:
        locked = lock_letter(change, letter_id)
        refuse_unless_retryable(change, locked.letter)
        outgoing = retry_records(change.in_force, [locked.letter]).get(letter_id)
        if outgoing is None:
            raise ConflictError(
                "The original's topic is not known, so there is nowhere to send it. "
                "Its record may still arrive; or name a topic with retry_to in the definition."
            )
        risks = request_risks(locked)
        if risks and not force:
            explained = " ".join(RISKS[risk] for risk in risks)
            raise UnsafeRetryError(
                f"This retry is unsafe. {explained} To send it anyway, force it with a reason.", risks
            )
        reason = audit.required_reason(reason) if risks else audit.optional_reason(reason)
        action = audit.record(actor, "retry", locked.letter, reason, topic=outgoing.topic, forced=risks)
        queue_send(change, locked.letter, outgoing, action, risks).save()
    return action


def refuse_unless_retryable(change: Restatement, letter: DeadLetter) -> None:
    """The refusals that no `force` overrides."""
    if settings.MONITOR.read_only:
        raise ConflictError("This monitor is read-only: it sends nothing to Kafka.")
    if letter.status in CLOSED_STATUSES:
        raise ConflictError(f"This letter is {letter.status} already.")
    if letter.status == "retrying" or letter.sends.filter(state__in=UNDER_WAY).exists():
        raise ConflictError("A retry of this letter is under way.")
    if letter.saga_id and letter.saga_type not in change.in_force.catalog.definitions:
        raise ConflictError(f"The definition of {letter.saga_type} is gone, so its answer could not be seen.")


def standing_risks(locked: LockedLetter) -> list[str]:
    """The risks that are checked both when a retry is asked for and when it is sent."""
    letter, saga, hold = locked.letter, locked.saga, locked.hold
    risks = saga_risks(saga.definition, hold, saga.verdict()) if saga and hold else []
    flags = {
        "unconfirmed": "unconfirmed" in (letter.status, letter.traffic),
        "imported": letter.imported,
        "unplaced": letter.unplaced,
    }
    return risks + [risk for risk, holds in flags.items() if holds]


def request_risks(locked: LockedLetter) -> list[str]:
    """The keys of the `RISKS` of asking for a retry now."""
    letter, saga, hold = locked.letter, locked.saga, locked.hold
    risks = standing_risks(locked)
    if saga and hold and hold.step:
        # An orchestrator that repeats a command with a new timestamp leaves two letters for one refund.
        same = [key for key, it in saga.summary.holds.items() if (it.step, it.undoing) == (hold.step, hold.undoing)]
        siblings = DeadLetter.objects.filter(key__in=same, status__in=("retrying", "unconfirmed")).exclude(pk=letter.pk)
        if len(same) > 1 and siblings.exists():
            risks.append("sibling")
    return risks


def queue_send(
    change: Restatement, letter: DeadLetter, outgoing: Outgoing, action: Action, accepted_risks: Sequence[str]
) -> Send:
    """Mark a locked letter as retrying, and give the outbox row for the caller to save."""
    send = Send(
        action=action,
        letter=letter,
        accepted_risks=list(accepted_risks),
        earlier_mark=letter.mark if letter.mark == letter.status else "",
        earlier_attempts=letter.attempts,
        requested_at=change.now,
        not_before=change.now,
    )
    address(send, outgoing)
    letter.send_problem = ""
    set_mark(letter, "retrying", change.now, lapses=False)
    return send


def address(send: Send, outgoing: Outgoing) -> None:
    send.topic, send.partition, send.key, send.value = outgoing[:4]
    send.headers = pack_headers(outgoing.headers)

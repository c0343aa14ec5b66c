"""Retries the letters of a source that has `auto_retry`, and gives up on them after its last attempt."""

from collections.abc import Collection
from typing import Any

from django.db.models import F

from saga_monitor.domain.definition import AutoRetry, LetterSource
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.roles import Role
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.plan import skip_reason
from saga_monitor.services.dead_letters.preview import is_event
from saga_monitor.services.dead_letters.retry import Activity, holding_bulks, new_send, queue_send
from saga_monitor.services.definitions import ActiveDefinitions, installation
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox.retry_content import LetterContent, load_contents
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, lock_letters
from saga_monitor.services.unit_of_work.letter_transitions import set_mark
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import clock, sql
from saga_monitor.store.models import AuditEntry, DeadLetter
from saga_monitor.store.models.bulk_retries import HOLDING

POLICY = Actor("auto_retry", Role.OPERATOR)

_PLANNED_AT_ONCE = 500
# With the loop's pause, this keeps a backlog from reaching its service at more than 100 a second.
_SENT_AT_ONCE = 50
_NEVER = 2**62
_COLUMNS = ("id", "auto_retries", "auto_planned_for", "auto_due_at")


def retry_automatically(definitions: ActiveDefinitions) -> None:
    sources = (source for definition in definitions.followed.values() for source in definition.dead_letters)
    if not (topics := {source.topic for source in sources if source.auto_retry}):
        return
    own = DeadLetter.objects.filter(source_topic__in=topics)
    new = own.filter(status="open", attempts__gt=F("auto_planned_for"))
    if ids := list(new.values_list("id", flat=True)[:_PLANNED_AT_ONCE]):
        _plan(ids)
    watermarks = Watermarks(definitions)
    due = own.filter(auto_due_at__lte=clock.now()).exclude(bulk_items__state__in=HOLDING).order_by("auto_due_at")
    waiting = due.values_list("id", "saga_type", "source_topic", "auto_due_at")[:_PLANNED_AT_ONCE]
    # By then the original and any answer are stored, so it is known what the letter is.
    if ids := [id_ for id_, saga_type, topic, at in waiting if (at or 0) <= watermarks.of_letter(saga_type, topic)]:
        _act(ids[:_SENT_AT_ONCE])


def _plan(ids: list[int]) -> None:
    with unit_of_work() as uow:
        letters = [it for it, _ in lock_letters(uow, ids).values() if it.attempts > it.auto_planned_for]
        found, store_began = load_contents(uow.definitions, letters), installation().created_at
        for letter in letters:
            letter.auto_planned_for, letter.auto_due_at = letter.attempts, None
            policy = _policy(found.get(letter.pk))
            if policy and not letter.imported and letter.first_at >= store_began:
                wait = policy.backoff << letter.auto_retries if letter.auto_retries < policy.attempts else 0
                letter.auto_due_at = min(letter.last_at + wait, _NEVER)
        _save(uow, letters)


def _act(ids: list[int]) -> None:
    with unit_of_work() as uow:
        locked = lock_letters(uow, ids).values()
        held, activity = holding_bulks(ids), Activity(ids)
        # Another worker may have been here first.
        due = [it for it in locked if (it.letter.auto_due_at or _NEVER) <= uow.now and it.letter.pk not in held]
        found = load_contents(uow.definitions, [letter for letter, _ in due])
        for each in due:
            letter, content = each.letter, found.get(each.letter.pk)
            letter.auto_due_at, policy = None, _policy(content)
            if not (content and policy and letter.status == "open" and letter.attempts == letter.auto_planned_for):
                continue
            if letter.auto_retries >= policy.attempts:
                _poison(uow, letter, content)
            elif (
                _may_send(each, content.original.source)
                and not skip_reason(uow.definitions, each, activity, uow.letters.by_id)
                and (outgoing := content.outgoing())
            ):
                letter.auto_retries += 1
                details: dict[str, Any] = {
                    "topic": outgoing.topic,
                    "attempt": letter.auto_retries,
                    "of": policy.attempts,
                }
                queue_send(uow, letter, outgoing, audit.record(POLICY, "auto_retry", letter, **details), ()).save()
        _save(uow, [letter for letter, _ in due])


def _policy(content: LetterContent | None) -> AutoRetry | None:
    policy = content.original.source.auto_retry if content else None
    return None if content and policy and policy.errors and not policy.errors.search(content.original.error) else policy


def _may_send(locked: LoadedLetter, source: LetterSource) -> bool:
    return not is_event(locked) or source.idempotent or source.retry_to is not None


def _poison(uow: UnitOfWork, letter: DeadLetter, content: LetterContent) -> None:
    """The poison topic gets the letter as it stands, with its error, and only once."""
    set_mark(letter, "poisoned", uow.now)
    attempt, topic = content.attempt, content.original.source.poison_topic
    if AuditEntry.objects.filter(letter_id=letter.pk, action="poison").exists():
        return
    action = audit.record(POLICY, "poison", letter, topic=topic)
    if topic:
        headers = tuple(pair for pair in attempt.headers if pair[0] != ACTION_HEADER)
        new_send(uow, OutgoingRecord(topic, None, attempt.key, attempt.value, headers), action, as_given=True).save()


def _save(uow: UnitOfWork, letters: Collection[DeadLetter]) -> None:
    sql.update(DeadLetter, _COLUMNS, [[getattr(letter, column) for column in _COLUMNS] for letter in letters])
    uow.subjects.add("letters")

"""Automatic retries, for the dead-letter topics whose definition has `auto_retry`.

Each new attempt of a letter is first given a due time. When that has come, the letter is retried or, after its last
attempt, poisoned.
"""

from collections.abc import Collection

from django.db.models import F

from saga_monitor.domain import retry_policy
from saga_monitor.domain.definition import AutoRetry
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.patterns import PatternTimeoutError, limited
from saga_monitor.domain.roles import ActorKind, Role
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.times import SECOND
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.live.changes import Subject
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions, installation
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox.delivery import AUTO_RETRY_ACTION
from saga_monitor.services.outbox.enqueue import new_message, new_retry
from saga_monitor.services.outbox.retry_content import LetterContent, first_loadable, load_contents
from saga_monitor.services.outbox.send_facts import RetryFactsReader, is_event
from saga_monitor.services.unit_of_work import letter_transitions
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, lock_letters
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import clock, letter_rows
from saga_monitor.store.bulk_item_rows import holding_bulks
from saga_monitor.store.models import AuditEntry, DeadLetter
from saga_monitor.store.models.bulk_retries import HOLDING

AUTO_RETRY = Actor("auto_retry", Role.OPERATOR, ActorKind.SYSTEM)

_PLAN_BATCH_SIZE = 500
# With the loop's pause, this keeps a backlog from reaching its service at more than 100 a second.
_SEND_BATCH_SIZE = 50
# The backoff doubles without limit, and must still fit its column.
_NEVER = 2**62
_PASSING_RISK_BACKOFF = 2 * SECOND


def retry_automatically(definitions: ActiveDefinitions) -> None:
    """Schedule the letters that have a new attempt, and act on those that are due."""
    sources = [source for definition in definitions.followed.values() for source in definition.dead_letters]
    topics = {source.topic for source in sources if source.auto_retry}
    if not topics:
        return
    if unplanned := _find_unplanned(topics):
        _schedule(unplanned)
    if due := _find_due(definitions, topics):
        _retry_or_poison(due)


def _find_unplanned(topics: Collection[str]) -> list[int]:
    letters = DeadLetter.objects.filter(source_topic__in=topics, status=LetterStatus.OPEN)
    unplanned = letters.filter(attempts__gt=F("auto_planned_for"))
    return first_loadable(list(unplanned.values_list("id", flat=True)[:_PLAN_BATCH_SIZE]))


def _find_due(definitions: ActiveDefinitions, topics: Collection[str]) -> list[int]:
    """Find the letters whose topics are read up to their due time. By then the original and any answer are stored."""
    watermarks = Watermarks(definitions)
    letters = DeadLetter.objects.filter(source_topic__in=topics, auto_due_at__lte=clock.now())
    free = letters.exclude(bulk_items__state__in=HOLDING).order_by("auto_due_at")
    candidates = free.values_list("id", "saga_type", "source_topic", "auto_due_at")[:_PLAN_BATCH_SIZE]
    due = [
        letter_id
        for letter_id, saga_type, source_topic, due_at in candidates
        if (due_at or 0) <= watermarks.of_letter(saga_type, source_topic)
    ]
    return first_loadable(due[:_SEND_BATCH_SIZE])


def _schedule(letter_ids: list[int]) -> None:
    """Give each letter its due time. One that was imported, or is older than the store, gets none."""
    with unit_of_work() as uow:
        locked = lock_letters(uow, letter_ids).values()
        letters = [letter for letter, _ in locked if letter.attempts > letter.auto_planned_for]
        contents = load_contents(uow.definitions, letters)
        store_created_at = installation().created_at
        for letter in letters:
            letter.auto_planned_for = letter.attempts
            letter.auto_due_at = None
            rule = _rule_for(letter, contents.get(letter.pk))
            if rule and not letter.imported and letter.first_at >= store_created_at:
                has_attempts_left = letter.auto_retries < rule.attempts
                backoff = rule.backoff * 2**letter.auto_retries if has_attempts_left else 0
                letter.auto_due_at = min(letter.last_at + backoff, _NEVER)
        _save(uow, letters)


def _retry_or_poison(letter_ids: list[int]) -> None:
    with unit_of_work() as uow:
        locked = lock_letters(uow, letter_ids).values()
        held = holding_bulks(letter_ids)
        # Another worker, or a bulk retry, may have come first.
        due = [each for each in locked if (each.letter.auto_due_at or _NEVER) <= uow.now and each.letter.pk not in held]
        letters = [loaded.letter for loaded in due]
        contents = load_contents(uow.definitions, letters)
        facts = RetryFactsReader(uow.definitions, due)
        for loaded in due:
            letter = loaded.letter
            letter.auto_due_at = None
            content = contents.get(letter.pk)
            rule = _rule_for(letter, content)
            is_as_planned = letter.status == LetterStatus.OPEN and letter.attempts == letter.auto_planned_for
            if not (content and rule and is_as_planned):
                continue
            if letter.auto_retries >= rule.attempts:
                _poison(uow, letter, content)
            else:
                _retry_if_allowed(uow, loaded, content, rule, facts)
        _save(uow, letters)


def _rule_for(letter: DeadLetter, content: LetterContent | None) -> AutoRetry | None:
    """Give the `auto_retry` of the letter's source, unless its `errors` leave this letter out.

    Where that cannot be decided in time, the letter is left to a person, and its audit entry says why.
    """
    if content is None:
        return None
    rule = content.original.source.auto_retry
    if rule is None or rule.errors is None:
        return rule
    try:
        return rule if limited(rule.errors).is_in(content.original.error) else None
    except PatternTimeoutError as error:
        audit.record(AUTO_RETRY, "skip_auto_retry", letter, f"Its error could not be judged, since {error}.")
        return None


def _retry_if_allowed(
    uow: UnitOfWork, loaded: LoadedLetter, content: LetterContent, rule: AutoRetry, facts: RetryFactsReader
) -> None:
    record = content.outgoing()
    if record is None or not retry_policy.may_retry_automatically(content.original.source, is_event=is_event(loaded)):
        return
    letter = loaded.letter
    assessment = retry_policy.assess(facts.of_request(loaded))
    if assessment.risks and retry_policy.PASSING_RISKS.issuperset(assessment.risks):
        letter.auto_due_at = uow.now + _PASSING_RISK_BACKOFF
    if assessment.skip_reason:
        return
    letter.auto_retries += 1
    entry = audit.record(
        AUTO_RETRY, AUTO_RETRY_ACTION, letter, topic=record.topic, attempt=letter.auto_retries, of=rule.attempts
    )
    new_retry(uow, letter, record, entry).save()


def _poison(uow: UnitOfWork, letter: DeadLetter, content: LetterContent) -> None:
    """Give up on a letter. The first time, its last attempt is also copied to the poison topic, error and all."""
    letter_transitions.poison(letter, uow.now)
    if AuditEntry.objects.filter(letter_id=letter.pk, action="poison").exists():
        return
    topic = content.original.source.poison_topic
    entry = audit.record(AUTO_RETRY, "poison", letter, topic=topic)
    if topic:
        attempt = content.attempt
        headers = tuple(header for header in attempt.headers if header[0] != ACTION_HEADER)
        message = new_message(uow, OutgoingRecord(topic, None, attempt.key, attempt.value, headers), entry)
        message.as_given = True
        message.save()


def _save(uow: UnitOfWork, letters: Collection[DeadLetter]) -> None:
    letter_rows.save_auto_retry_plans(letters)
    uow.subjects.add(Subject.LETTERS)

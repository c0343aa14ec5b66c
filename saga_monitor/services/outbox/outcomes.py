"""Says what came of each send, for a letter's history, a saga's timeline and the audit log."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import NamedTuple

from django.db.models import QuerySet

from saga_monitor.domain.retry_policy import AwaitedStep, SendOutcome, outcome_of, resend_outcome
from saga_monitor.domain.states import Answer, LetterStatus, OutboxState
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox.by_item import ByItem
from saga_monitor.services.unit_of_work.letter_locks import read_sagas_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage
from saga_monitor.store.models.outbox import MAYBE_IN_KAFKA, NEVER_SENT


class SendResult(NamedTuple):
    """An outbox message, without its content, and what came of it."""

    message: OutboxMessage
    outcome: SendOutcome

    @property
    def may_yet_be_handled(self) -> bool:
        """Whether Kafka may have it while nothing has come of it. Nothing can take such a record back."""
        is_open = self.outcome in (SendOutcome.RETRYING, SendOutcome.UNCONFIRMED)
        return is_open and self.message.state in MAYBE_IN_KAFKA


def results_of_entries(definitions: ActiveDefinitions, entries: Collection[AuditEntry]) -> dict[int, SendResult]:
    """Give the result of each audit entry that asked for a send, by the entry's id."""
    messages = list(_messages().filter(action__in=[entry.pk for entry in entries]))
    if not messages:
        return {}
    letters = DeadLetter.objects.filter(id__in={message.letter_id for message in messages if message.letter_id})
    sagas = read_sagas_unlocked(definitions, {message.saga_id for message in messages if message.saga_id})
    followed = retry_results(list(letters)) + resend_results(definitions, sagas.values())
    by_entry = {result.message.action_id: result for result in followed}
    return {message.action_id: by_entry.get(message.action_id) or _unfollowed(message) for message in messages}


def retry_results(letters: Collection[DeadLetter]) -> list[SendResult]:
    """List the letters' retries with what came of them. Each letter's are together, oldest first."""
    by_letter: dict[int | None, list[OutboxMessage]] = defaultdict(list)
    for message in _messages().filter(letter_id__in=[letter.pk for letter in letters]):
        by_letter[message.letter_id].append(message)
    return [result for letter in letters for result in _results_of_letter(letter, by_letter[letter.pk])]


def resend_results(definitions: ActiveDefinitions, sagas: Collection[LoadedSaga]) -> list[SendResult]:
    """List the sagas' re-sends with what came of them, oldest first."""
    by_id = {saga.row.id: saga for saga in sagas}
    resends = list(_messages().filter(saga_id__in=by_id).select_related("action"))
    if not resends:
        return []
    watermarks = Watermarks(definitions)
    results = []
    verdicts = {saga_id: by_id[saga_id or 0].verdict() for saga_id in {resend.saga_id for resend in resends}}
    later_resends: dict[tuple[int | None, str, bool], ByItem[OutboxMessage]] = defaultdict(ByItem)
    for resend in reversed(resends):
        saga = by_id[resend.saga_id or 0]
        later = later_resends[resend.saga_id, resend.step, resend.undoing]
        following = next(reversed(later.overlapping(resend.items)), None)
        step = AwaitedStep.without_letter(
            saga.definition, verdicts[resend.saga_id], resend.step, undoing=resend.undoing, items=resend.items
        )
        outcome = resend_outcome(
            OutboxState(resend.state),
            step,
            saga.summary.blocked_steps.values(),
            requested_at=resend.requested_at,
            sent_at=resend.finished_at or 0,
            superseded_at=following.requested_at if following else None,
            watermark=watermarks.of_type(saga.row.type),
            outages=watermarks.outages,
            claimed_at=resend.claimed_at,
        )
        results.append(SendResult(resend, outcome))
        if resend.state in MAYBE_IN_KAFKA:
            later.add(resend.items, resend)
    return results[::-1]


def _results_of_letter(letter: DeadLetter, retries: Sequence[OutboxMessage]) -> list[SendResult]:
    """A retry failed if the letter gained an attempt before the next retry. Only the latest can have been answered.

    The answer is taken from the records and not from the status, so it is still followed after a resolution.
    """
    outcomes = dict.fromkeys(retries, SendOutcome.NOT_SENT)
    others = [retry for retry in retries if retry.state not in NEVER_SENT]
    for retry, following in zip_longest(others, others[1:]):
        is_latest = following is None
        attempts_after = letter.attempts if is_latest else following.earlier_attempts
        outcomes[retry] = outcome_of(
            OutboxState(retry.state),
            dead_lettered=attempts_after > retry.earlier_attempts,
            answered=is_latest and letter.traffic == LetterStatus.RECOVERED,
            step_failed=letter.answer == Answer.FAILED,
            in_time=is_latest and letter.status == LetterStatus.RETRYING,
        )
    return [SendResult(retry, outcome) for retry, outcome in outcomes.items()]


def _unfollowed(message: OutboxMessage) -> SendResult:
    """Give the result of a copy for a poison topic, or of a send whose saga or letter retention has removed."""
    if message.state == OutboxState.SENT:
        return SendResult(message, SendOutcome.SENT)
    outcome = outcome_of(OutboxState(message.state), dead_lettered=False, answered=False, in_time=False)
    return SendResult(message, outcome)


def _messages() -> QuerySet[OutboxMessage]:
    return OutboxMessage.objects.defer("key", "value", "headers").order_by("id")

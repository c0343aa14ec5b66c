"""Reads from the store the facts by which `domain.retry_policy` assesses a retry or a re-send."""

from collections import defaultdict
from collections.abc import Collection

from django.conf import settings

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.retry_policy import AwaitedStep, SendFacts, SendOutcome, is_command, resend_outcome
from saga_monitor.domain.states import LetterStatus, OutboxState
from saga_monitor.domain.summary import BlockedStep
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store import record_rows
from saga_monitor.store.bulk_item_rows import holding_bulks
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.store.models.outbox import MAYBE_IN_KAFKA, UNDER_WAY

StepKey = tuple[int | None, str, bool]
"""A saga's row id, a step's name, and whether the step's compensation is meant."""


class RetryFactsReader:
    """Gives the facts for retries of some letters. It reads the store once for all of them.

    A change that the unit of work makes to one of these letters shows at once. So when a bulk retry has queued one of
    two letters for the same refund, the other is seen to be unsafe.
    """

    def __init__(self, definitions: ActiveDefinitions, letters: Collection[LoadedLetter]) -> None:
        self._definitions = definitions
        letter_ids = [loaded.letter.pk for loaded in letters]
        sagas = {loaded.saga.row.id: loaded.saga for loaded in letters if loaded.saga}
        self._holding_bulks = holding_bulks(letter_ids)
        self._resend_ids = _resend_ids_by_step(sagas)
        self._letters_by_step = _letters_by_step(sagas.values(), [loaded.letter for loaded in letters])

        sibling_ids = [letter.pk for siblings in self._letters_by_step.values() for letter in siblings]
        unfinished = OutboxMessage.objects.filter(letter_id__in={*letter_ids, *sibling_ids}, state__in=UNDER_WAY)
        self._unfinished = {message.letter_id: message for message in unfinished.only("letter_id", "state")}

    def of_request(self, loaded: LoadedLetter, *, has_record: bool = True, bulk_id: int | None = None) -> SendFacts:
        """Give the facts for a new retry. `bulk_id` names the bulk retry that asks, which may hold the letter."""
        letter = loaded.letter
        holder = self._holding_bulks.get(letter.pk)
        return self._facts(
            loaded,
            has_record=has_record,
            under_way=letter.status == LetterStatus.RETRYING or letter.pk in self._unfinished,
            other_bulk=None if holder == bulk_id else holder,
        )

    def of_queued(self, loaded: LoadedLetter, message: OutboxMessage) -> SendFacts:
        """Give the facts for a retry that is about to be sent."""
        return self._facts(loaded, message=message)

    def _facts(
        self,
        loaded: LoadedLetter,
        *,
        message: OutboxMessage | None = None,
        has_record: bool = True,
        under_way: bool = False,
        other_bulk: int | None = None,
    ) -> SendFacts:
        letter = loaded.letter
        return SendFacts(
            step=step_of_letter(loaded),
            letter_status=LetterStatus(letter.status),
            read_only=settings.MONITOR.read_only,
            followed=not letter.saga_id or letter.saga_type in self._definitions.followed,
            has_record=has_record,
            under_way=under_way,
            other_bulk=other_bulk,
            unconfirmed=LetterStatus.UNCONFIRMED in (letter.status, letter.traffic),
            imported=letter.imported,
            unplaced=letter.unplaced,
            sibling_retried=any(self._is_retried_ahead_of(sibling, message) for sibling in self._siblings(loaded)),
            resent=self._has_unaccounted_resend(loaded),
        )

    def _siblings(self, loaded: LoadedLetter) -> list[DeadLetter]:
        """List the other letters of the same step.

        An orchestrator that repeats a command with a new timestamp leaves two letters for one refund.
        """
        of_step = self._letters_by_step.get(_step_key(loaded), ())
        return [letter for letter in of_step if letter.pk != loaded.letter.pk]

    def _is_retried_ahead_of(self, sibling: DeadLetter, message: OutboxMessage | None) -> bool:
        """Whether the sibling has an unanswered retry. One that is queued behind `message` had to accept that risk."""
        if sibling.status not in (LetterStatus.RETRYING, LetterStatus.UNCONFIRMED):
            return False
        theirs = self._unfinished.get(sibling.pk)
        is_behind = message and theirs and theirs.state == OutboxState.QUEUED and theirs.pk > message.pk
        return not is_behind

    def _has_unaccounted_resend(self, loaded: LoadedLetter) -> bool:
        """Whether a re-send for the letter's step may still be handled.

        A late dead letter of the first copy says nothing about the second, so each re-send must have come back itself.
        """
        resend_ids = self._resend_ids.get(_step_key(loaded))
        if not resend_ids:
            return False
        attempts = record_rows.of_letters([loaded.letter.pk])
        return bool(resend_ids - {attempt.record.header(ACTION_HEADER) for attempt in attempts})


def resend_facts(
    definitions: ActiveDefinitions,
    saga: LoadedSaga | None,
    step: str,
    *,
    undoing: bool,
    message: OutboxMessage | None = None,
) -> SendFacts:
    """Give the facts for a new re-send or, with its `message`, for one that is about to be sent.

    Whether there is a record to send, and whether it was imported, is for the caller to add.
    """
    if saga is None:
        return SendFacts(step=None, letter_status=None)
    earlier_outcomes = [
        outcome
        for resend, outcome in resend_outcomes(definitions, saga)
        if (resend.step, resend.undoing) == (step, undoing) and resend != message
    ]
    letter_keys = _letter_keys_by_step(saga).get((saga.row.id, step, undoing), [])
    return SendFacts(
        step=step_of_resend(saga, step, undoing=undoing),
        letter_status=None,
        read_only=settings.MONITOR.read_only,
        followed=saga.row.type in definitions.followed,
        under_way=SendOutcome.RETRYING in earlier_outcomes,
        stuck=saga.row.stuck or message is not None,
        open_letters=saga.row.dead_letters,
        unconfirmed=SendOutcome.UNCONFIRMED in earlier_outcomes,
        resolved_by_hand=DeadLetter.objects.filter(key__in=letter_keys, status=LetterStatus.RESOLVED).exists(),
    )


def resend_outcomes(definitions: ActiveDefinitions, saga: LoadedSaga) -> list[tuple[OutboxMessage, SendOutcome]]:
    """List the saga's re-sends, oldest first, each with what came of it."""
    resends = OutboxMessage.objects.filter(saga_id=saga.row.id).select_related("action").order_by("id")
    watermark = Watermarks(definitions).of_type(saga.row.type)
    outcomes = []
    for resend in resends.defer("key", "value", "headers"):
        outcome = resend_outcome(
            OutboxState(resend.state),
            step_of_resend(saga, resend.step, undoing=resend.undoing),
            saga.summary.blocked_steps.values(),
            requested_at=resend.requested_at,
            sent_at=resend.finished_at or 0,
            watermark=watermark,
        )
        outcomes.append((resend, outcome))
    return outcomes


def step_of_letter(loaded: LoadedLetter) -> AwaitedStep | None:
    """Give the step that a retry of this letter would move on, or None for an orphan letter."""
    if loaded.saga is None or loaded.blocked_step is None:
        return None
    return AwaitedStep(loaded.saga.definition, loaded.saga.verdict(), loaded.blocked_step)


def step_of_resend(saga: LoadedSaga, step: str, *, undoing: bool) -> AwaitedStep:
    """Give the step that a re-send would move on. It waits for the same answer as a letter of that step would."""
    blocked = BlockedStep(
        attempts=0,
        first_attempt=0,
        last_attempt=0,
        signal="",
        step=step,
        undoing=undoing,
        awaits_original=False,
        claimed=True,
    )
    return AwaitedStep(saga.definition, saga.verdict(), blocked)


def is_event(loaded: LoadedLetter) -> bool:
    """Whether a retry would reach all the topic's subscribers again. A record of unknown kind counts as an event."""
    return loaded.blocked_step is None or not is_command(loaded.blocked_step)


def _step_key(loaded: LoadedLetter) -> StepKey:
    blocked = loaded.blocked_step
    return (loaded.saga.row.id, blocked.step, blocked.undoing) if loaded.saga and blocked else (None, "", False)


def _letter_keys_by_step(saga: LoadedSaga) -> dict[StepKey, list[str]]:
    keys: dict[StepKey, list[str]] = defaultdict(list)
    for key, blocked in saga.summary.blocked_steps.items():
        if blocked.step:
            keys[saga.row.id, blocked.step, blocked.undoing].append(key)
    return keys


def _letters_by_step(sagas: Collection[LoadedSaga], loaded: Collection[DeadLetter]) -> dict[StepKey, list[DeadLetter]]:
    """Find the letters of each step that has several. Those that are `loaded` are used as they are."""
    shared_steps = {step: keys for saga in sagas for step, keys in _letter_keys_by_step(saga).items() if len(keys) > 1}
    by_key = {letter.key: letter for letter in loaded}
    missing = [key for keys in shared_steps.values() for key in keys if key not in by_key]
    by_key |= DeadLetter.objects.only("key", "status").in_bulk(missing, field_name="key")
    return {step: [by_key[key] for key in keys if key in by_key] for step, keys in shared_steps.items()}


def _resend_ids_by_step(saga_ids: Collection[int]) -> dict[StepKey, set[bytes]]:
    """Find the re-sends that Kafka may have. Each is given as the value of its action header."""
    resends = OutboxMessage.objects.filter(saga_id__in=list(saga_ids), state__in=MAYBE_IN_KAFKA)
    by_step: dict[StepKey, set[bytes]] = defaultdict(set)
    for saga_id, step, undoing, uid in resends.values_list("saga_id", "step", "undoing", "action__uid"):
        by_step[saga_id, step, undoing].add(str(uid).encode())
    return by_step

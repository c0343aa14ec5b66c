"""Reads from the store the facts by which `domain.retry_policy` assesses a retry of a dead letter."""

from collections import defaultdict
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from django.conf import settings
from django.db.models import Q
from msgspec import structs

from saga_monitor.domain.arrivals import arrived
from saga_monitor.domain.consumer_groups import Consumption, ReadStatus
from saga_monitor.domain.copies import Copy, latest_repeat, not_dead_lettered
from saga_monitor.domain.item_signals import signals_of_items
from saga_monitor.domain.items import overlap
from saga_monitor.domain.retry_policy import AwaitedStep, SendFacts, is_command
from saga_monitor.domain.states import LetterStatus, OutboxState
from saga_monitor.domain.summary import BlockedStep
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.set_aside import incomplete_sagas
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox.by_item import ByItem
from saga_monitor.services.outbox.other_names import (
    has_copy_of_other_send,
    is_from_former_topic,
    is_of_step,
    letters_left_behind,
    was_resolved_under_retired_type,
    was_retried,
)
from saga_monitor.services.outbox.record_copies import (
    action_id_of,
    attempts_of,
    copies_of,
    least_read_copy,
    position_of,
    sends_where,
    status_of_copy,
)
from saga_monitor.services.sagas.awaited_record import AwaitedRecord, AwaitedRecordFinder
from saga_monitor.services.sagas.queries import has_later_run
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.bulk_item_rows import holding_bulks
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.store.models.outbox import UNDER_WAY

StepKey = tuple[int | None, str, bool]
"""A saga's row id, a step's name, and whether the step's compensation is meant."""


class _CopyFacts(NamedTuple):
    """What the other copies of a letter's record say against a retry."""

    resent: bool
    repeated: bool
    other_copies: ReadStatus | None


@dataclass
class _SameWork:
    """The letters that ask for the same work, with what holds for them all.

    An orchestrator that repeats a command with a new timestamp leaves two letters for one refund, or thousands.
    """

    letters: list[DeadLetter]
    may_be_retried: list[DeadLetter]
    """Those that have an unanswered retry, or may be given one while the reader is in use."""
    resends: list[OutboxMessage]
    done_by_hand: bool
    retried_under_other_name: bool
    stored_copies: dict[Hashable, list[AwaitedRecord]] = field(default_factory=dict)
    copy_facts: dict[Hashable, _CopyFacts] = field(default_factory=dict)
    """Both by the kind of record that was dead-lettered, since some letters may be commands and others events."""


class RetryFactsReader:
    """Gives the facts for retries of some letters. It reads the store once for all of them.

    A change that the unit of work makes to the status of one of these letters shows at once. So when a bulk retry has
    queued one of two letters for the same refund, the other is seen to be unsafe. A caller that changes none says
    `is_preview`, which spares looking at each letter's siblings again.
    """

    def __init__(
        self, definitions: ActiveDefinitions, letters: Collection[LoadedLetter], *, is_preview: bool = False
    ) -> None:
        self._definitions = definitions
        self._positions = ConsumerPositions()
        self._incomplete = incomplete_sagas(definitions)
        letter_ids = {loaded.letter.pk for loaded in letters}
        self._changeable = set() if is_preview else set(letter_ids)
        self._holding_bulks = holding_bulks(letter_ids)
        sagas = {loaded.saga.row.id: loaded.saga for loaded in letters if loaded.saga}
        self._letters_by_step = _letters_by_step(sagas.values(), [loaded.letter for loaded in letters])
        self._left_behind = letters_left_behind(definitions, sagas.values())
        self._awaited = AwaitedRecordFinder(definitions)
        self._verdicts: dict[int, Verdict | None] = {}
        self._same_work: dict[Hashable, _SameWork] = {}

        letter_ids |= {letter.pk for of_step in self._letters_by_step.values() for letter in of_step.overlapping(())}
        self._retries: dict[int, list[OutboxMessage]] = defaultdict(list)
        self._resends: dict[int | None, list[OutboxMessage]] = defaultdict(list)
        for message in sends_where(Q(letter_id__in=letter_ids) | Q(saga_id__in=list(sagas))):
            if message.letter_id:
                self._retries[message.letter_id].append(message)
            else:
                self._resends[message.saga_id].append(message)

    def of_request(self, loaded: LoadedLetter, *, has_record: bool = True, bulk_id: int | None = None) -> SendFacts:
        """Give the facts for a new retry. `bulk_id` names the bulk retry that asks, which may hold the letter."""
        letter = loaded.letter
        holder = self._holding_bulks.get(letter.pk)
        return replace(
            self._facts(loaded, None),
            has_record=has_record,
            under_way=letter.status == LetterStatus.RETRYING or self._unfinished_retry(letter) is not None,
            other_bulk=None if holder == bulk_id else holder,
        )

    def of_queued(self, loaded: LoadedLetter, message: OutboxMessage) -> SendFacts:
        """Give the facts for a retry that is about to be sent."""
        facts = self._facts(loaded, message)
        # An edited retry's record is fixed, so whether it is an altered copy was settled at its request.
        return replace(facts, altered=False) if message.as_given else facts

    def _facts(self, loaded: LoadedLetter, message: OutboxMessage | None) -> SendFacts:
        letter, saga = loaded
        step = self._step_of(loaded)
        work = self._same_work_as(loaded)
        copy_facts = self._copy_facts(loaded, step, work)
        siblings = (other for other in work.may_be_retried if other.pk != letter.pk)
        has_sibling_ahead = any(self._is_retried_ahead_of(sibling, message) for sibling in siblings)
        return SendFacts(
            step=step,
            letter_status=LetterStatus(letter.status),
            answer=letter.answer,
            read_only=settings.MONITOR.read_only,
            followed=not letter.saga_id or letter.saga_type in self._definitions.followed,
            lacks_record=letter.saga_id in self._incomplete,
            unconfirmed=LetterStatus.UNCONFIRMED in (letter.status, letter.traffic),
            imported=letter.imported,
            unplaced=letter.unplaced or is_from_former_topic(self._definitions, letter),
            altered=letter.altered,
            has_later_run=saga is not None and has_later_run(saga.row),
            sibling_retried=has_sibling_ahead or work.retried_under_other_name,
            resent=copy_facts.resent,
            repeated=copy_facts.repeated,
            done_by_hand=work.done_by_hand,
            other_copies=copy_facts.other_copies,
        )

    def _step_of(self, loaded: LoadedLetter) -> AwaitedStep | None:
        """Do as `step_of_letter`, but judge each saga once."""
        saga, blocked = loaded.saga, loaded.blocked_step
        if saga is None or blocked is None:
            return None
        if saga.row.id not in self._verdicts:
            self._verdicts[saga.row.id] = saga.verdict()
        return AwaitedStep(saga.definition, self._verdicts[saga.row.id], blocked)

    def _same_work_as(self, loaded: LoadedLetter) -> _SameWork:
        step_key = _step_key(loaded)
        key = (step_key, loaded.letter.items) if step_key in self._letters_by_step else loaded.letter.pk
        if key not in self._same_work:
            self._same_work[key] = self._read_same_work(loaded)
        return self._same_work[key]

    def _read_same_work(self, loaded: LoadedLetter) -> _SameWork:
        letter, saga = loaded
        of_step = self._letters_by_step.get(_step_key(loaded))
        letters = of_step.overlapping(letter.items) if of_step else [letter]
        runs_for_each = saga is not None and _step_key(loaded)[1] in saga.definition.item_steps
        done_together = of_step.overlapping(()) if of_step and not runs_for_each else letters
        parted = self._left_behind.get(saga.row.id, []) if saga else []
        left_behind = [each for each in parted if saga and is_of_step(each, saga, letter.step)]
        is_resolved = any(each.resolved_at is not None for each in (*done_together, *left_behind))
        return _SameWork(
            letters=letters,
            may_be_retried=[
                each for each in letters if each.pk in self._changeable or self._is_retried_ahead_of(each, None)
            ],
            resends=self._resends_of_step(loaded),
            done_by_hand=is_resolved or bool(saga and was_resolved_under_retired_type(self._definitions, saga)),
            retried_under_other_name=was_retried(left_behind),
        )

    def _copy_facts(self, loaded: LoadedLetter, step: AwaitedStep | None, work: _SameWork) -> _CopyFacts:
        blocked = loaded.blocked_step
        kind = blocked and (blocked.signal, blocked.awaits_original, blocked.items, loaded.letter.original_topic)
        if kind not in work.stored_copies:
            work.stored_copies[kind] = [_without_value(each) for each in self._stored_copies(loaded)]
        stored = work.stored_copies[kind]
        failed_at = max(blocked.first_attempt, blocked.original_at) if blocked else 0
        if blocked and stored and not is_command(blocked) and stored[-1].record.time > failed_at:
            stored = []  # The saga has moved on, so that its step now waits on a later event than the letter's.
        key = kind if stored else None
        if key not in work.copy_facts:
            work.copy_facts[key] = self._read_copy_facts(loaded.saga, step, work, stored)
        return work.copy_facts[key]

    def _read_copy_facts(
        self, saga: LoadedSaga | None, step: AwaitedStep | None, work: _SameWork, stored: list[AwaitedRecord]
    ) -> _CopyFacts:
        resends = [resend for resend in work.resends if resend.state != OutboxState.QUEUED]
        retries = [retry for each in work.letters for retry in self._retries.get(each.pk, [])]
        copies = copies_of(resends + retries, stored)
        attempts = attempts_of(self._definitions, work.letters) if resends or copies else []
        dead_lettered_ids = {attempt.action_id for attempt in attempts}
        accounted_for = {*dead_lettered_ids, *map(action_id_of, work.resends + retries)}
        # A late dead letter of the first copy says nothing about the second, which must come back itself.
        was_resent = any(action_id_of(resend) not in dead_lettered_ids for resend in resends)
        return _CopyFacts(
            resent=was_resent or has_copy_of_other_send(stored, accounted_for),
            repeated=self._is_in_time(saga, step, latest_repeat(copies, attempts)),
            other_copies=least_read_copy(self._positions, step, copies, attempts),
        )

    @cached_property
    def _watermarks(self) -> Watermarks:
        return Watermarks(self._definitions)

    def _is_in_time(self, saga: LoadedSaga | None, step: AwaitedStep | None, copy: Copy | None) -> bool:
        """Whether the step still has time to answer this copy."""
        if copy is None or saga is None or step is None:
            return False
        began = arrived(saga.bookkeeping.arrivals, copy.time)
        return self._watermarks.of_type(saga.row.type) <= saga.outages.end_of_wait(began, step.timeout)

    def _resends_of_step(self, loaded: LoadedLetter) -> list[OutboxMessage]:
        saga, blocked = loaded.saga, loaded.blocked_step
        if saga is None or blocked is None:
            return []
        resends = [each for each in self._resends.get(saga.row.id, []) if is_of_step(each, saga, blocked.step)]
        return [each for each in resends if each.undoing == blocked.undoing and overlap(each.items, blocked.items)]

    def _unfinished_retry(self, letter: DeadLetter) -> OutboxMessage | None:
        return next((retry for retry in self._retries.get(letter.pk, []) if retry.state in UNDER_WAY), None)

    def _is_retried_ahead_of(self, sibling: DeadLetter, message: OutboxMessage | None) -> bool:
        """Whether the sibling has an unanswered retry. One that is queued behind `message` had to accept that risk."""
        theirs = self._unfinished_retry(sibling)
        if theirs is None:
            return sibling.status in (LetterStatus.RETRYING, LetterStatus.UNCONFIRMED)
        is_behind = message and theirs.state == OutboxState.QUEUED and theirs.pk > message.pk
        return not is_behind

    def _stored_copies(self, loaded: LoadedLetter) -> list[AwaitedRecord]:
        """List the stored copies of the letter's record, unless the summary shows that its original is the only one."""
        saga = loaded.saga
        blocked = loaded.blocked_step
        if saga is None or blocked is None or blocked.step not in saga.definition.steps:
            return []
        if not _may_have_copies(saga, blocked):
            return []
        records = self._awaited.find(saga, blocked.step, undoing=blocked.undoing, items=blocked.items)
        if is_command(blocked):
            return records
        return [each for each in records if not each.is_command and each.record.topic == loaded.letter.original_topic]


def unread_sends(
    definitions: ActiveDefinitions, messages: Collection[OutboxMessage], letters: Collection[DeadLetter]
) -> list[OutboxMessage]:
    """Pick the sends that are known to be unread, and that no attempt of these letters accounts for.

    Such a send may seem to have failed, when it is an earlier copy that was dead-lettered late. `letters` must hold
    the letter of each retry.
    """
    positions = ConsumerPositions()
    by_id = {letter.pk: letter for letter in letters}
    unread = {}
    for message in messages:
        letter = by_id.get(message.letter_id or 0)
        saga_type = letter.saga_type if letter else message.action.saga_type
        step = letter.step if letter else message.step
        position = position_of(message)
        status = position and status_of_copy(positions, definitions.known.get(saga_type or ""), step, position)
        if status and status.consumption == Consumption.UNREAD:
            unread[position] = message
    if not unread:
        return []
    copies = not_dead_lettered(copies_of(unread.values(), []), attempts_of(definitions, letters))
    return [unread[copy.position] for copy in copies]


def step_of_letter(loaded: LoadedLetter) -> AwaitedStep | None:
    """Give the step that a retry of this letter would move on, or None for an orphan letter."""
    if loaded.saga is None or loaded.blocked_step is None:
        return None
    return AwaitedStep(loaded.saga.definition, loaded.saga.verdict(), loaded.blocked_step)


def is_event(loaded: LoadedLetter) -> bool:
    """Whether a retry would reach all the topic's subscribers again. A record of unknown kind counts as an event."""
    return loaded.blocked_step is None or not is_command(loaded.blocked_step)


def _without_value(awaited: AwaitedRecord) -> AwaitedRecord:
    """Drop a copy's value, which may be large and says nothing about where the copy is."""
    return awaited._replace(record=structs.replace(awaited.record, value=None))


def _may_have_copies(saga: LoadedSaga, blocked: BlockedStep) -> bool:
    """Whether the saga may hold another record like the letter's original. Its summary shows that at no cost."""
    signals = saga.summary.signals
    if not is_command(blocked):
        return any(times.first_kafka != times.last_kafka for times in signals.values())
    command = "compensating" if blocked.undoing else "started"
    items = signals_of_items(saga.definition, signals, saga.definition.steps[blocked.step], blocked.items)
    sent = [own[command] for own in items if command in own]
    return any(times.first_kafka != times.last_kafka or blocked.awaits_original for times in sent)


def _step_key(loaded: LoadedLetter) -> StepKey:
    blocked = loaded.blocked_step
    return (loaded.saga.row.id, blocked.step, blocked.undoing) if loaded.saga and blocked else (None, "", False)


def _letter_keys_by_step(saga: LoadedSaga) -> dict[StepKey, list[str]]:
    keys: dict[StepKey, list[str]] = defaultdict(list)
    for key, blocked in saga.summary.blocked_steps.items():
        if blocked.step:
            keys[saga.row.id, blocked.step, blocked.undoing].append(key)
    return keys


def _letters_by_step(
    sagas: Collection[LoadedSaga], loaded: Collection[DeadLetter]
) -> dict[StepKey, ByItem[DeadLetter]]:
    """Find the letters of each step that has several. Those that are `loaded` are used as they are."""
    shared_steps = {step: keys for saga in sagas for step, keys in _letter_keys_by_step(saga).items() if len(keys) > 1}
    by_key = {letter.key: letter for letter in loaded}
    missing = [key for keys in shared_steps.values() for key in keys if key not in by_key]
    by_key |= DeadLetter.objects.in_bulk(missing, field_name="key")
    by_step: dict[StepKey, ByItem[DeadLetter]] = {step: ByItem() for step in shared_steps}
    for step, keys in shared_steps.items():
        for letter in filter(None, map(by_key.get, keys)):
            by_step[step].add(letter.items, letter)
    return by_step

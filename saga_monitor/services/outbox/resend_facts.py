"""Reads from the store the facts by which `domain.retry_policy` assesses a re-send."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from django.conf import settings
from django.db.models import Q

from saga_monitor.domain.arrivals import arrived
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.items import Items
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.retry_policy import AwaitedStep, SendFacts, SendOutcome
from saga_monitor.domain.states import StepStatus
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.set_aside import incomplete_sagas
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox.by_item import ByItem
from saga_monitor.services.outbox.other_names import (
    has_copy_of_other_send,
    is_of_step,
    letters_left_behind,
    was_resolved_under_retired_type,
    was_retried,
)
from saga_monitor.services.outbox.outcomes import SendResult, resend_results
from saga_monitor.services.outbox.record_copies import (
    action_id_of,
    attempts_of,
    copies_of,
    least_read_copy,
    sends_where,
)
from saga_monitor.services.sagas.awaited_record import AwaitedRecord, AwaitedRecordFinder
from saga_monitor.services.sagas.queries import has_later_run
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.bulk_item_rows import held_records
from saga_monitor.store.models import DeadLetter, OutboxMessage
from saga_monitor.store.models.outbox import MAYBE_IN_KAFKA, NEVER_SENT, UNDER_WAY


class Wait(NamedTuple):
    """An answer that a saga waits for."""

    step: str
    item: str = ""
    """Empty for a step that has no items."""
    undoing: bool = False
    """It is the answer to the step's compensation."""


@dataclass
class _StepHistory:
    """What has been sent and dead-lettered for one step of a saga, in either direction."""

    resends: ByItem[SendResult] = field(default_factory=ByItem)
    letters: ByItem[tuple[DeadLetter, bool]] = field(default_factory=ByItem)
    """Each with whether it is the compensation's."""
    open_letters: int = 0


class ResendFactsReader:
    """Gives the facts for re-sends for some sagas. Ask about one saga after another, which decodes each once.

    Nobody looks at each record of a bulk re-send, so it heeds two more facts: `repeated` and `shared_event`.
    """

    def __init__(self, definitions: ActiveDefinitions, sagas: Collection[LoadedSaga]) -> None:
        self._definitions = definitions
        self._positions = ConsumerPositions()
        self._incomplete = incomplete_sagas(definitions)
        self._awaited = AwaitedRecordFinder(definitions)
        self._verdicts = {saga.row.id: saga.verdict() for saga in sagas}
        self._left_behind = letters_left_behind(definitions, sagas)
        self._holding_bulks = held_records(self._verdicts)
        self._histories: dict[tuple[int, str], _StepHistory] = {}
        self._resends: dict[int | None, list[SendResult]] = defaultdict(list)
        self._sent_by_bulks: set[tuple[int | None, int | None]] = set()
        for result in resend_results(definitions, sagas):
            self._resends[result.message.saga_id].append(result)
            if result.message.state in MAYBE_IN_KAFKA:
                self._sent_by_bulks.add((result.message.saga_id, result.message.bulk_id))

    def verdict_of(self, saga: LoadedSaga) -> Verdict | None:
        return self._verdicts[saga.row.id]

    def records_of(self, saga: LoadedSaga, wait: Wait) -> list[AwaitedRecord]:
        """List the copies of the record that should have led to this answer, newest first."""
        if wait.step not in saga.definition.steps:
            return []
        return self._awaited.find(saga, wait.step, undoing=wait.undoing, items=(wait.item,) if wait.item else ())

    def of_request(self, saga: LoadedSaga, wait: Wait) -> tuple[SendFacts, AwaitedRecord | None]:
        """Give the facts for an operator's re-send, and the record that it would send.

        That record decides which items the re-send concerns: one for the whole step reaches the others too.
        """
        records = self.records_of(saga, wait)
        facts = replace(self._facts(saga, wait, records, None), other_bulk=self._holder_of(records))
        return facts, next(iter(records), None)

    def of_bulk_item(
        self, saga: LoadedSaga, wait: Wait, bulk_id: int | None = None
    ) -> tuple[SendFacts, AwaitedRecord | None]:
        """Do as `of_request` for a bulk re-send: one that is being planned, or the one that holds the record."""
        records = self.records_of(saga, wait)
        facts = self._for_bulk(self._facts(saga, wait, records, None), saga, records, bulk_id)
        if bulk_id is None:
            facts = replace(facts, other_bulk=self._holder_of(records))
        return facts, next(iter(records), None)

    def of_queued(self, saga: LoadedSaga | None, message: OutboxMessage) -> SendFacts:
        """Give the facts for a re-send that is about to be sent."""
        if saga is None:
            return SendFacts(step=None, letter_status=None)
        wait = Wait(message.step, message.item, message.undoing)
        records = self.records_of(saga, wait)
        facts = self._facts(saga, wait, records, message)
        if message.bulk_id:
            return self._for_bulk(facts, saga, records, message.bulk_id)
        # The event that was to bring about a command must not go once that command has come.
        return replace(facts, stuck=True, superseded=bool(records) and records[0].record.topic != message.topic)

    def note_queued(self, saga: LoadedSaga, message: OutboxMessage) -> None:
        """Count a re-send that is not saved yet as under way."""
        self._history(saga, message.step).resends.add(message.items, SendResult(message, SendOutcome.RETRYING))

    def _facts(
        self, saga: LoadedSaga, wait: Wait, records: list[AwaitedRecord], message: OutboxMessage | None
    ) -> SendFacts:
        definitions = self._definitions
        latest = records[0] if records else None
        to_send = message or latest
        asked_for: Items = (wait.item,) if wait.item else ()
        items = to_send.items if to_send else asked_for
        verdict = self.verdict_of(saga)
        step = AwaitedStep.without_letter(saga.definition, verdict, wait.step, undoing=wait.undoing, items=items)

        history = self._history(saga, wait.step)
        others = [each for each in history.resends.overlapping(items) if each.message != message]
        # The store allows one unfinished re-send for a step's item, whatever its direction.
        is_being_sent = any(each.message.state in UNDER_WAY for each in others)
        earlier = [each for each in others if each.message.undoing == wait.undoing]
        earlier_outcomes = {each.outcome for each in earlier}

        of_items = history.letters.overlapping(items)
        open_for_other_items = history.open_letters - sum(letter.status in WAITING_STATUSES for letter, _ in of_items)
        letters = [letter for letter, undoing in of_items if undoing == wait.undoing]
        sends = [each.message for each in earlier if each.message.state not in NEVER_SENT]
        sends += sends_where(Q(letter__in=letters)) if letters else []
        attempts = attempts_of(definitions, letters)
        accounted_for = {*map(action_id_of, sends), *(attempt.action_id for attempt in attempts)}
        left_behind = [each for each in self._left_behind.get(saga.row.id, []) if is_of_step(each, saga, wait.step)]
        is_resolved = any(letter.resolved_at is not None for letter in (*letters, *left_behind))
        was_sent_elsewhere = was_retried(left_behind) or has_copy_of_other_send(records, accounted_for)
        return SendFacts(
            step=step,
            letter_status=None,
            read_only=settings.MONITOR.read_only,
            followed=saga.row.type in definitions.followed,
            lacks_record=saga.row.id in self._incomplete,
            has_record=to_send is not None,
            under_way=is_being_sent or SendOutcome.RETRYING in earlier_outcomes,
            stuck=saga.row.stuck,
            timed_out=self._has_timed_out(saga, step, latest),
            open_letters=saga.row.dead_letters - open_for_other_items,
            item=wait.item,
            has_later_run=has_later_run(saga.row),
            unconfirmed=SendOutcome.UNCONFIRMED in earlier_outcomes or was_sent_elsewhere,
            is_own_send=latest is not None and latest.record.header(ACTION_HEADER) is not None,
            imported=latest is not None and latest.imported,
            done_by_hand=is_resolved or was_resolved_under_retired_type(definitions, saga),
            other_copies=least_read_copy(self._positions, step, copies_of(sends, records), attempts),
        )

    def _for_bulk(
        self, facts: SendFacts, saga: LoadedSaga, records: list[AwaitedRecord], bulk_id: int | None
    ) -> SendFacts:
        """Add what only a bulk re-send heeds. A bulk re-send holds exactly the records that it was planned for."""
        if not records or facts.step is None:
            return replace(facts, superseded=bulk_id is not None)
        latest = records[0]
        is_repeat = len(records) > 1 and not facts.is_own_send
        facts = replace(
            facts,
            superseded=bulk_id is not None and self._holding_bulks.get(latest.row_id) != bulk_id,
            repeated=is_repeat and not self._has_passed(saga, latest.record.time, facts.step.timeout),
            shared_event=not latest.is_command and _has_set_off_others(facts.step, records[-1].record.time),
        )
        if bulk_id is not None and (saga.row.id, bulk_id) in self._sent_by_bulks:
            # The answer to one of its records is progress, which must not keep the saga's other records from going.
            return replace(facts, stuck=True, timed_out=True)
        return facts

    def _holder_of(self, records: list[AwaitedRecord]) -> int | None:
        return next((self._holding_bulks[each.row_id] for each in records if each.row_id in self._holding_bulks), None)

    def _history(self, saga: LoadedSaga, step: str) -> _StepHistory:
        if (saga.row.id, step) not in self._histories:
            history = self._histories[saga.row.id, step] = _StepHistory()
            for result in self._resends[saga.row.id]:
                if is_of_step(result.message, saga, step):
                    history.resends.add(result.message.items, result)
            blocked = {key: each for key, each in saga.summary.blocked_steps.items() if step and each.step == step}
            for key, letter in DeadLetter.objects.in_bulk(list(blocked), field_name="key").items():
                history.letters.add(blocked[key].items, (letter, blocked[key].undoing))
                history.open_letters += letter.status in WAITING_STATUSES
        return self._histories[saga.row.id, step]

    def _has_timed_out(self, saga: LoadedSaga, step: AwaitedStep, awaited: AwaitedRecord | None) -> bool:
        """Whether the step's own timeout has passed. A saga is stuck once its deadline or any step's timeout has."""
        verdict = step.verdict
        if verdict is None:
            return True
        if verdict.by_deadline and not self._has_passed(saga, verdict.waits_from, verdict.shape.timeout):
            return False
        is_slower_than_others = not step.blocked.undoing and step.timeout > verdict.shape.timeout
        if not is_slower_than_others or awaited is None:
            return True
        return self._has_passed(saga, min(awaited.record.time, verdict.waits_from), step.timeout)

    def _has_passed(self, saga: LoadedSaga, since: Micros, timeout: Micros) -> bool:
        """Whether the saga's topics have been read past the end of a wait."""
        began = arrived(saga.bookkeeping.arrivals, since)
        return self._watermarks.of_type(saga.row.type) > saga.outages.end_of_wait(began, timeout)

    @cached_property
    def _watermarks(self) -> Watermarks:
        return Watermarks(self._definitions)


def _has_set_off_others(step: AwaitedStep, produced_at: Micros) -> bool:
    """Whether the event that this step waits on has reached another step, which would then do its work again."""
    definition, verdict, name = step.definition, step.verdict, step.blocked.step
    if verdict is None:
        return False
    if step.blocked.undoing:
        others = (other for other in definition.steps.values() if other.name != name)
        slots = (other.slots[signal] for other in others for signal in ("compensating", "compensated"))
        return any(slot in verdict.signals and verdict.signals[slot].first_kafka > produced_at for slot in slots)
    stage = next(stage for stage in definition.stages if definition.steps[name] in stage.steps)
    first_steps = {branch[0].name for branch in stage.branches}
    statuses = {verdict.shape.steps[other] for other in first_steps - {name}}
    return name in first_steps and not statuses <= {StepStatus.PENDING, StepStatus.SKIPPED}

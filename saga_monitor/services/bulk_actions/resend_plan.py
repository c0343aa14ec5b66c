"""Works out what a bulk re-send for some sagas would send, and which sagas it would skip."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from saga_monitor.domain import retry_policy
from saga_monitor.domain.bulk_rules import BulkKind
from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions.plan import Plan, PlannedSend
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.by_item import ByItem
from saga_monitor.services.outbox.resend_facts import ResendFactsReader, Wait
from saga_monitor.services.previews import parse_as_of
from saga_monitor.services.sagas.selection import SagaSelection, SelectedSagas, remember_sagas
from saga_monitor.services.unit_of_work.letter_locks import read_sagas_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store.bulk_item_rows import ResendItem
from saga_monitor.store.models import Saga
from saga_monitor.store.paging import in_chunks

_CHUNK_SIZE = 500


class _Candidate(NamedTuple):
    """A record that a saga waits on, without its content."""

    item: ResendItem
    send: PlannedSend
    place: tuple[int, int]
    """Its stream and offset, which are equal where two sagas have the same record."""
    stored_at: Micros


def preview_bulk_resend(definitions: ActiveDefinitions, actor: Actor, selection: SagaSelection) -> Plan[ResendItem]:
    """Plan a bulk re-send, and remember its sagas. One that is started with the plan's `as_of` sends for no others."""
    selected = selection.select(definitions, actor)
    plan = _Planner(definitions, selected, selection.as_of).plan()
    plan.as_of = remember_sagas(selected, plan.skips)
    return plan


def plan_bulk_resend(definitions: ActiveDefinitions, actor: Actor, selection: SagaSelection) -> Plan[ResendItem]:
    """Ask the retry policy about each record that a selected saga waits on. If one must not go, none of them does.

    This takes no lock: each record is assessed again when its turn comes, and once more when it is sent.
    """
    return _Planner(definitions, selection.select(definitions, actor), selection.as_of).plan()


@dataclass
class _Planner:
    definitions: ActiveDefinitions
    selected: SelectedSagas
    as_of: str

    def __post_init__(self) -> None:
        self._plan: Plan[ResendItem] = Plan(BulkKind.RESEND)
        self._places: set[tuple[int, int]] = set()
        self._previewed_at = parse_as_of(self.as_of) if self.as_of else None

    def plan(self) -> Plan[ResendItem]:
        for saga_id in self.selected.moved_on:
            self._plan.skip(saga_id, SkipReason.MOVED_ON)
        for saga_ids in in_chunks(self.selected.ids, _CHUNK_SIZE):
            stuck_ids = self._skip_all_but_stuck(saga_ids)
            sagas = read_sagas_unlocked(self.definitions, stuck_ids)
            reader = ResendFactsReader(self.definitions, sagas.values())
            for saga_id in stuck_ids:
                saga = sagas.get(saga_id)
                if saga is None or self.selected.has_moved_on(saga.row):
                    self._plan.skip(saga_id, SkipReason.MOVED_ON)
                else:
                    self._plan_saga(saga_id, _candidates(reader, saga))
        return self._plan

    def _skip_all_but_stuck(self, saga_ids: Sequence[int]) -> list[int]:
        """Return the stuck sagas. A wide filter has many others, which the policy would refuse only at a cost."""
        stuck_ids = []
        rows = Saga.objects.filter(id__in=saga_ids).order_by("id").values_list("id", "state", "stuck", "dead_letters")
        for saga_id, state, is_stuck, open_letters in rows:
            if state not in OPEN_STATES:
                self._plan.skip(saga_id, SkipReason.CLOSED)
            elif open_letters:
                self._plan.skip(saga_id, SkipReason.DEAD_LETTER)
            elif not is_stuck:
                self._plan.skip(saga_id, SkipReason.NOT_STUCK)
            else:
                stuck_ids.append(saga_id)
        return stuck_ids

    def _plan_saga(self, saga_id: int, candidates: Sequence[_Candidate]) -> None:
        if reason := self._skip_reason(saga_id, candidates):
            self._plan.skip(saga_id, reason, [risk for each in candidates for risk in each.send.assessment.risks])
            return
        for each in candidates:
            self._plan.add(each.item, each.send)
            self._places.add(each.place)

    def _skip_reason(self, saga_id: int, candidates: Sequence[_Candidate]) -> SkipReason | None:
        if not candidates:
            return SkipReason.NO_RECORD
        reasons = {each.send.assessment.skip_reason for each in candidates}
        if reason := next((reason for reason in SkipReason if reason in reasons), None):
            return reason
        if saga_id in self.selected.skipped_by_preview:
            return SkipReason(self.selected.skipped_by_preview[saga_id])
        if self._previewed_at and any(each.stored_at > self._previewed_at for each in candidates):
            return SkipReason.MOVED_ON
        if any(each.place in self._places for each in candidates):
            return SkipReason.SAME_RECORD
        return None


def _candidates(reader: ResendFactsReader, saga: LoadedSaga) -> list[_Candidate]:
    """Ask the policy about each record that a bulk re-send would send for a saga."""
    candidates = []
    for wait in _waits_with_own_record(reader, saga):
        facts, awaited = reader.of_bulk_item(saga, wait)
        if awaited is None or facts.step is None:
            continue
        record = awaited.record
        send = PlannedSend(
            facts=facts,
            assessment=retry_policy.assess(facts),
            saga_id=saga.row.id,
            topic=record.topic,
            is_event=not awaited.is_command,
            since=record.time,
            watch_time=facts.step.timeout,
            cause=(saga.row.type, wait.step, wait.undoing),
        )
        item = ResendItem(saga.row.id, awaited.row_id, *wait)
        candidates.append(_Candidate(item, send, (awaited.stream_id, record.offset), awaited.stored_at))
    return candidates


def _waits_with_own_record(reader: ResendFactsReader, saga: LoadedSaga) -> list[Wait]:
    """Choose one wait for each record to send: every unanswered command, or else the events that should lead to one.

    Beside a command no event is sent, since the orchestrator would answer it with that command again. Of the steps
    that a rollback owes, only the first is due.
    """
    verdict = reader.verdict_of(saga)
    if verdict is None:
        return []
    commands: dict[int, Wait] = {}
    events: dict[int, Wait] = {}
    covered: dict[str, ByItem[int]] = {step: ByItem() for step in verdict.shape.waiting}
    waits = _waits(verdict)
    for wait in waits:
        if covered[wait.step].overlapping((wait.item,) if wait.item else ()):
            continue
        for awaited in reader.records_of(saga, wait)[:1]:
            covered[wait.step].add(awaited.items, awaited.row_id)
            if awaited.is_command:
                commands.setdefault(awaited.row_id, wait)
            elif not verdict.shape.rolling_back or wait.step == waits[0].step:
                events.setdefault(awaited.row_id, wait)
    return list((commands or events).values())


def _waits(verdict: Verdict) -> list[Wait]:
    """List the answers that a saga waits for. In a rollback those are its compensations, if it owes any."""
    shape = verdict.shape
    owed = [step for step in shape.waiting if step in shape.owed]
    return [
        Wait(step, item, step in owed)
        for step in (owed if shape.rolling_back and owed else shape.waiting)
        for item in verdict.awaited_items(step, undoing=step in owed) or [""]
    ]

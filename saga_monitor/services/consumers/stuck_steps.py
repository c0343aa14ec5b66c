"""Keeps a row for each step that a stuck saga waits for, with the place of the record that it waits on."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from django.db.models import Exists, OuterRef

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.stuck_causes import Evidence
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.awaited_record import AwaitedRecord, awaited_among, latest_records
from saga_monitor.services.unit_of_work.letter_locks import read_sagas_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store import stuck_step_rows
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import DeadLetter, Installation, Saga, StuckQueue, StuckStep
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.stuck_step_rows import StuckStepRow
from saga_monitor.store.transactions import write_transaction


class _Wait(NamedTuple):
    """What a saga waits on at one step."""

    step: str
    evidence: Evidence
    record: AwaitedRecord | None = None


@dataclass
class _Letters:
    """What a saga's dead letters say about its steps. A letter whose step is unknown counts under ''."""

    waiting_steps: set[str] = field(default_factory=set)
    """The steps that a letter blocks which is not closed."""
    resolved_until: dict[str, Micros] = field(default_factory=dict)
    """For each step with a resolved letter, when that was last dead-lettered."""


class _QueueKey(NamedTuple):
    """The columns that tell one `StuckQueue` from another."""

    saga_type: str
    state: str
    step: str
    awaited_step: str
    evidence: str
    stream_id: int | None


@contextmanager
def causes_transaction() -> Iterator[None]:
    """Open a transaction that writes stuck steps or their causes. Processes take turns, by the installation's row."""
    with write_transaction():
        Installation.objects.select_for_update().first()
        yield


def outdated_saga_ids(definitions: ActiveDefinitions) -> list[int]:
    """List the stuck sagas that have no rows for their version, and then the sagas that have rows and are not stuck."""
    stuck = Saga.objects.filter(stuck=True)
    has_rows = Exists(StuckStep.objects.filter(saga=OuterRef("id"), saga_version=OuterRef("version")))
    new = stuck.filter(~has_rows).values_list("id", "type")
    moved_on = StuckStep.objects.filter(~Exists(stuck.filter(id=OuterRef("saga")))).values_list("saga", flat=True)
    return [*(saga_id for saga_id, saga_type in new if saga_type in definitions.known), *set(moved_on)]


def update_stuck_steps(definitions: ActiveDefinitions, saga_ids: Collection[int]) -> None:
    """Replace the rows of these sagas. It locks no saga: one that changes meanwhile gets a new version."""
    sagas = [saga for saga in read_sagas_unlocked(definitions, saga_ids).values() if saga.row.stuck]
    records = latest_records(sagas)
    letters = _letters_of(sagas)
    waits = []
    for saga in sagas:
        for step in split_names(saga.row.at_steps) or [""]:
            waits.append(
                (saga.row, step, _wait_at(definitions, saga, step, records[saga.row.id], letters[saga.row.id]))
            )

    with causes_transaction():
        queue_ids = {_QueueKey(*key): id_ for id_, *key in StuckQueue.objects.values_list("id", *_QueueKey._fields)}
        rows = []
        for row, step, (awaited_step, evidence, record) in waits:
            key = _QueueKey(row.type, row.state, step, awaited_step, evidence.value, record and record.stream_id)
            if key not in queue_ids:
                queue_ids[key] = StuckQueue.objects.create(**key._asdict()).pk
            offset, record_id = (record.record.offset, record.row_id) if record else (0, None)
            rows.append(StuckStepRow(row.id, row.version, row.progress_at, queue_ids[key], offset, record_id))
        stuck_step_rows.replace(list(saga_ids), rows)


def _letters_of(sagas: Collection[LoadedSaga]) -> dict[int, _Letters]:
    """Read what the letters of these sagas say, by the saga's row id."""
    found: dict[int, _Letters] = defaultdict(_Letters)
    letters = DeadLetter.objects.filter(saga_id__in=[saga.row.id for saga in sagas if saga.summary.blocked_steps])
    for saga_id, step, status, last_at in letters.order_by("last_at").values_list(
        "saga_id", "step", "status", "last_at"
    ):
        if status in WAITING_STATUSES:
            found[saga_id].waiting_steps.add(step)
        elif status == LetterStatus.RESOLVED:
            found[saga_id].resolved_until[step] = last_at
    return found


def _wait_at(
    definitions: ActiveDefinitions, saga: LoadedSaga, step: str, rows: Sequence[RecordRow], letters: _Letters
) -> _Wait:
    """Say what a saga waits on at one of the steps where it stands."""
    verdict = saga.verdict()
    lettered_steps = letters.waiting_steps
    if verdict is None or step not in verdict.shape.waiting:
        return _Wait(step, Evidence.DEAD_LETTER if lettered_steps else Evidence.NO_STEP)

    # A saga stands at the first compensation that it owes, but its orchestrator may have asked for another first.
    candidates = verdict.shape.waiting if verdict.shape.rolling_back else (step,)
    under_way = (name for name in candidates if name in lettered_steps or not _lacks_command(saga, verdict, name))
    awaited_step = next(under_way, None)
    if awaited_step is None:
        # A letter that no awaited step claims may be of the reply that should have led to the command.
        has_other_letter = not lettered_steps.issubset(verdict.shape.waiting)
        if has_other_letter:
            return _Wait(step, Evidence.DEAD_LETTER)
        return _Wait(step, Evidence.NO_COMMAND)

    undoing = awaited_step in verdict.shape.owed
    copies = awaited_among(definitions, saga, rows, awaited_step, undoing=undoing)
    in_kafka = copies[0] if copies and not copies[0].imported else None
    if not lettered_steps.isdisjoint((awaited_step, "")):
        return _Wait(awaited_step, Evidence.DEAD_LETTER, in_kafka)
    dead_lettered_at = letters.resolved_until.get(awaited_step)
    # A copy that was sent after that, such as a retry, is what the saga waits on now.
    if dead_lettered_at is not None and all(copy.record.time <= dead_lettered_at for copy in copies):
        return _Wait(awaited_step, Evidence.RESOLVED_LETTER, in_kafka)
    if in_kafka is None:
        return _Wait(awaited_step, Evidence.IMPORTED if copies else Evidence.NO_RECORD)
    return _Wait(awaited_step, Evidence.IN_KAFKA, in_kafka)


def _lacks_command(saga: LoadedSaga, verdict: Verdict, name: str) -> bool:
    """Whether the step declares the command that it needs now, and none was seen."""
    step = saga.definition.steps[name]
    if name in verdict.shape.owed:
        return "compensating" in step.signals and step.slots["compensating"] not in verdict.signals
    return "started" in step.signals and step.slots["started"] not in verdict.signals

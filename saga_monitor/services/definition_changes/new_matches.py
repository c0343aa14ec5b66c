"""Finds the stored records that a new version would give to a saga type, and the sagas that they would go to."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.fold import fold
from saga_monitor.domain.outages import Outages
from saga_monitor.domain.outlines import outline
from saga_monitor.domain.renames import first_id, link
from saga_monitor.domain.runs import run_time, split_runs
from saga_monitor.domain.spellings import fold_id
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict, judge
from saga_monitor.services.definition_changes import samples
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import alias_rows, outage_rows, record_rows
from saga_monitor.store.models import Saga
from saga_monitor.store.models.sagas import FOLDED_ID, NO_SIGNAL
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.record_rows import RecordRow

# The ids in one query, which SQLite limits.
_CHUNK_IDS = 500


class _Match(NamedTuple):
    row: RecordRow
    event: Event


@dataclass
class NewMatches:
    """What a version makes of the stored records that its type does not hold."""

    read: int = 0
    """How many of those records were read, the newest first."""
    total: int = 0
    by_saga: dict[int, list[RecordRow]] = field(default_factory=lambda: defaultdict(list))
    """The records that stored sagas would gain, by the saga's row id."""
    additions: float = 0
    """How many would go to stored sagas. It is scaled where not all were read."""
    new_records: float = 0
    """How many of them would go to sagas that are not stored."""
    new_sagas: list[tuple[str, Verdict]] = field(default_factory=list)
    """Those sagas, each judged by those of its records that were read."""

    @property
    def is_complete(self) -> bool:
        return self.read >= self.total

    @property
    def new_states(self) -> Counter[str]:
        return Counter(verdict.state for _, verdict in self.new_sagas)


def find_new_matches(
    definitions: ActiveDefinitions, saga_type: str, topics: Collection[str], sampled: Collection[int], now: Micros
) -> NewMatches:
    """Match the records on `topics` by the type's latest version in `definitions`, and judge new sagas at `now`.

    `sampled` are the row ids of the sagas that the plan judges.
    """
    others = [other for name, other in definitions.known.items() if name != saga_type]
    shared = {topic for other in others for topic in other.topics | other.former_topics if topic in topics}
    unassigned = samples.sample_unassigned_records(topics)
    of_others = samples.sample_records_of_others(saga_type, shared)
    # How many records each of the newest stands for.
    weights = {record_id: sample.weight for sample in (unassigned, of_others) for record_id in sample.ids}
    found = NewMatches(len(weights), unassigned.total + of_others.total)
    matches = list(_matches(definitions, saga_type, sorted(weights)))
    if matches and not unassigned.is_complete:
        older = set(samples.unassigned_with_keys_of(sampled, topics)) - weights.keys()
        matches += _matches(definitions, saga_type, sorted(older))
    # A record has a row for each saga that holds it.
    distinct = {(each.row.stream_id, each.row.record.offset, each.event.key): each for each in matches}
    definition = definitions.definition(saga_type)
    by_id = _by_first_id(definition, list(distinct.values()))
    stored = _stored_rows(saga_type, list(by_id))
    places = record_rows.places_in_sagas({row_id for rows in stored.values() for _, row_id in rows})
    held = {place[1:] for place in places}
    outages = outage_rows.read()
    for saga_id, own in by_id.items():
        if saga_id in stored:
            for row, event in own:
                row_id = _row_at(stored[saga_id], run_time(event))
                if (row.stream_id, row.record.offset, row_id) not in held:
                    found.by_saga[row_id].append(row)
                    found.additions += weights.get(row.id, 0)
        elif events := [event for row, event in own if row.id in weights]:
            found.new_records += sum(weights.get(row.id, 0) for row, _ in own)
            found.new_sagas += _new_sagas(definition, events, now, outages)
    return found


def _matches(definitions: ActiveDefinitions, saga_type: str, record_ids: Sequence[int]) -> Iterator[_Match]:
    """Match stored records. Past a budget of bytes, the matches have only skimmed rows and outlines."""
    room = record_rows.BUDGET_BYTES
    for ids in in_chunks(record_ids):
        for row in record_rows.each_by_id(ids):
            events = _events_of_type(definitions, saga_type, row)
            room -= record_rows.footprint(row.record) if events else 0
            skimmed = record_rows.skimmed(row) if room < 0 else row
            for event in events:
                reread = partial(_reread, definitions, event.key, skimmed)
                yield _Match(skimmed, outline(event, reread) if skimmed.is_skimmed else event)


def _events_of_type(definitions: ActiveDefinitions, saga_type: str, row: RecordRow) -> list[Event]:
    return [event for event in definitions.catalog.read(row.record).events if event.definition.name == saga_type]


def _reread(definitions: ActiveDefinitions, key: SagaKey, skimmed: RecordRow) -> Event | None:
    events = (event for row in record_rows.whole([skimmed]) for event in _events_of_type(definitions, key[0], row))
    return next((event for event in events if event.key == key), None)


def _by_first_id(definition: Definition, matches: list[_Match]) -> dict[str, list[_Match]]:
    """Group the matches by the folded id under which their saga is stored."""
    aliases: dict[SagaKey, str] = {}
    if definition.renames:
        aliases = alias_rows.load(match.event.key for match in matches)
        for match in matches:
            link(aliases, match.event)
    by_id = defaultdict(list)
    for match in matches:
        by_id[first_id(aliases, *match.event.key)].append(match)
    return by_id


def _stored_rows(saga_type: str, folded_ids: Sequence[str]) -> dict[str, list[tuple[Micros, int]]]:
    """Return the start and the row id of each id's runs. A saga that is no run starts at zero."""
    rows = defaultdict(list)
    # A saga that has lost every record lives on if it carried signals over from a former topic.
    sagas = Saga.objects.annotate(key=FOLDED_ID).exclude(records=0, state=NO_SIGNAL)
    for start in range(0, len(folded_ids), _CHUNK_IDS):
        # The query goes by the id alone, or SQLite would walk the index of the type.
        chunk = sagas.filter(key__in=folded_ids[start : start + _CHUNK_IDS])
        for key, own_type, run_start, row_id in chunk.values_list("key", "type", "run_start", "id"):
            if own_type == saga_type:
                rows[key].append((run_start or 0, row_id))
    return rows


def _row_at(runs: list[tuple[Micros, int]], time: Micros) -> int:
    _, row_id = max((run for run in runs if run[0] <= time), default=min(runs))
    return row_id


def _new_sagas(
    definition: Definition, events: list[Event], now: Micros, outages: Outages
) -> Iterator[tuple[str, Verdict]]:
    saga_id = events[0].saga_id
    histories = [run.events for run in split_runs(definition, events)] if definition.reused_ids else [events]
    for history in histories:
        summary, _ = fold(definition, fold_id(saga_id), history)
        if verdict := judge(definition, summary, now, outages=outages):
            yield saga_id, verdict

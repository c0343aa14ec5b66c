"""Works out what a rebuild would make of one type's stored sagas. It takes no lock and writes nothing."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import SagaState, StepStatus
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict, judge
from saga_monitor.services.definition_changes.new_matches import NewMatches, find_new_matches
from saga_monitor.services.definition_changes.samples import Group, Sample, sample_sagas
from saga_monitor.services.definition_changes.sentences import Example, SentenceKind
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, load_saga, set_history
from saga_monitor.services.unit_of_work.versions import Comparison, compare_versions, is_on_earlier_version
from saga_monitor.store import outage_rows, saga_rows
from saga_monitor.store.models import DeadLetter
from saga_monitor.store.paging import in_chunks

# Enough ids to look at, and few enough to read.
MAX_EXAMPLES = 3


class Effect(NamedTuple):
    """One thing that would happen to a saga."""

    kind: SentenceKind
    group: Group
    detail: tuple[str, ...] = ()
    """The step, states, finding, topic or reason that it concerns."""


@dataclass
class Tally:
    """Counts the sagas that have one effect, or their letters."""

    amount: float = 0
    estimated: bool = False
    examples: list[Example] = field(default_factory=list)

    @property
    def count(self) -> int:
        return round(self.amount)

    def add(self, example: Example, sample: Sample, times: int = 1) -> None:
        self.amount += sample.weight * times
        self.estimated = self.estimated or not sample.is_complete
        if len(self.examples) < MAX_EXAMPLES:
            self.examples.append(example)


@dataclass(frozen=True)
class Rebuilding:
    """Says how one saga type would be rebuilt."""

    definitions: ActiveDefinitions
    """As they would be after the change, except that every type has the name under which it is stored."""
    saga_type: str
    afresh: bool
    rematch: bool
    topics: Collection[str]
    """Those on which records that the type does not hold may match now."""
    new_steps: Collection[str]
    dropped_topics: Collection[str]
    watermark: Micros

    @property
    def definition(self) -> Definition:
        return self.definitions.definition(self.saga_type)


@dataclass
class Forecast:
    """What would become of one type's sagas."""

    samples: Mapping[Group, Sample]
    new_matches: NewMatches
    effects: dict[Effect, Tally] = field(default_factory=lambda: defaultdict(Tally))
    transitions: dict[tuple[str, str], Tally] = field(default_factory=lambda: defaultdict(Tally))
    """By the state before and the state after."""
    lacking_step: dict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))
    """The sagas of which a new step would be required, and that have no record of it."""
    on_dropped_topic: dict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))
    """The open sagas that have records on a topic which would no longer be read."""
    losing_records: Tally = field(default_factory=Tally)
    """The open sagas that would lose records, or vanish."""
    letters_of_losing: Tally = field(default_factory=Tally)
    """The waiting dead letters of the sagas, open or not, that would lose records or vanish."""


def make_forecast(rebuilding: Rebuilding) -> Forecast:
    """Judge the type's sagas, or a sample of them, as the rebuild and the sweep after it would."""
    definitions = rebuilding.definitions
    samples = {group: sample_sagas(rebuilding.saga_type, group) for group in Group}
    sampled = [saga_id for sample in samples.values() for saga_id in sample.ids]
    matches = find_new_matches(definitions, rebuilding.saga_type, rebuilding.topics, sampled, rebuilding.watermark)
    forecast = Forecast(samples, matches)
    outages = outage_rows.read()
    for group, sample in samples.items():
        for ids in in_chunks(sample.ids):
            rows = [row for row in saga_rows.by_id(ids) if row.type == rebuilding.saga_type]
            sagas = [load_saga(definitions, row, outages) for row in rows]
            more = {saga_id: matches.by_saga[saga_id] for saga_id in ids if saga_id in matches.by_saga}
            comparisons = compare_versions(definitions, sagas, reread=rebuilding.rematch, more_records=more)
            waiting = DeadLetter.objects.filter(saga_id__in=ids).values_list("saga_id", "status")
            letters = Counter(saga_id for saga_id, status in waiting if status in WAITING_STATUSES)
            for saga, comparison in zip(sagas, comparisons, strict=True):
                _count(forecast, rebuilding, group, saga, comparison, letters=letters[saga.row.id])
    return forecast


def _count(
    forecast: Forecast, rebuilding: Rebuilding, group: Group, saga: LoadedSaga, comparison: Comparison, *, letters: int
) -> None:
    """Add one saga to every tally that it belongs in. `letters` is how many of its dead letters wait."""
    row = saga.row
    sample = forecast.samples[group]
    example = Example(row.external_id, row.id)
    if rebuilding.afresh:
        _forget_earlier_versions(comparison.after)
    now = max(row.judged_at, rebuilding.watermark)
    arrivals = saga.bookkeeping.arrivals
    before = judge(saga.definition, saga.summary, now, row.resolved_at, saga.outages, arrivals)
    after = judge(comparison.after.definition, comparison.after.summary, now, row.resolved_at, saga.outages, arrivals)
    if before and after and row.resolved_at is None:
        for step in _steps_lacking(after, rebuilding.new_steps):
            forecast.lacking_step[step].add(example, sample)
    if group == Group.OPEN and (refolded := comparison.after.refolded):
        for topic in {stored.record.topic for stored in refolded.rows.values()}.intersection(rebuilding.dropped_topics):
            forecast.on_dropped_topic[topic].add(example, sample)

    may_keep_version = not rebuilding.afresh and is_on_earlier_version(rebuilding.definitions, row)
    if may_keep_version and comparison.kept_because:
        effects = [Effect(SentenceKind.KEEPS_VERSION, group, (comparison.kept_because,))]
    else:
        renames = rebuilding.definitions.step_renames(row.type)
        effects = list(_effects(group, row.state, before, after, renames))
        loses_records = _loses_records(rebuilding, comparison)
        if after and loses_records:
            effects.append(Effect(SentenceKind.WOULD_LOSE_RECORDS, group))
        if loses_records or Effect(SentenceKind.WOULD_VANISH, group) in effects:
            if group == Group.OPEN:
                forecast.losing_records.add(example, sample)
            if letters:
                forecast.letters_of_losing.add(example, sample, letters)
        if after and row.state and after.state != row.state:
            forecast.transitions[row.state, after.state].add(example, sample)
    if not effects and group != Group.NO_SIGNAL:
        effects = [Effect(SentenceKind.UNAFFECTED, group)]
    for effect in effects:
        forecast.effects[effect].add(example, sample)


def _forget_earlier_versions(saga: LoadedSaga) -> None:
    """Drop the signals that a saga has carried over from topics which are no longer read, as `rebuild` does."""
    if saga.bookkeeping.carried and saga.refolded:
        saga.bookkeeping.carried = {}
        set_history(saga, list(saga.refolded.rows.values()), saga.refolded.events)


def _loses_records(rebuilding: Rebuilding, comparison: Comparison) -> bool:
    """Say whether a saga that moves on would lose records. Only `rebuild` takes those on former topics away."""
    refolded = comparison.after.refolded
    if not (refolded and comparison.dropped_records):
        return False
    matched = {event.stored_as for event in refolded.events}
    topics = {row.record.topic for row in refolded.rows.values() if row.id not in matched}
    return rebuilding.afresh or bool(topics - rebuilding.definition.former_topics)


def _steps_lacking(verdict: Verdict, steps: Collection[str]) -> list[str]:
    """Name those of the steps that a saga has gone past unseen, or has yet to take."""
    shape = verdict.shape
    goes_forward = verdict.state in OPEN_STATES and not shape.rolling_back
    ahead = [step for step in steps if goes_forward and shape.steps[step] == StepStatus.PENDING]
    return [step for step in steps if step in shape.implied or step in ahead]


def _effects(
    group: Group, state: str, before: Verdict | None, after: Verdict | None, renames: Mapping[str, str]
) -> Iterator[Effect]:
    """Yield what tells a saga's verdict under the new version from the one that it has."""
    if after is None:
        if state:
            yield Effect(SentenceKind.WOULD_VANISH, group)
        return
    if before is None or not state:
        yield Effect(SentenceKind.NEW_SAGAS, group)
        return
    was_open, is_open = state in OPEN_STATES, after.state in OPEN_STATES
    if was_open and not is_open:
        yield Effect(SentenceKind.WOULD_END, group, (after.state,))
    elif is_open and not was_open:
        yield Effect(SentenceKind.WOULD_REOPEN, group, (state, after.state))
    elif state != after.state:
        yield Effect(SentenceKind.WOULD_CHANGE_STATE, group, (state, after.state))
    if is_open:
        awaited = _awaited(before, renames) if was_open else set()
        yield from (Effect(SentenceKind.WOULD_WAIT, group, (each,)) for each in _awaited(after, {}) - awaited)
        if after.stuck != before.stuck:
            yield Effect(SentenceKind.WOULD_BE_STUCK if after.stuck else SentenceKind.NO_LONGER_STUCK, group)
    for finding in after.findings.keys() - before.findings.keys():
        yield Effect(SentenceKind.WOULD_GET_FINDING, group, (finding,))
    for finding in before.findings.keys() - after.findings.keys():
        yield Effect(SentenceKind.WOULD_LOSE_FINDING, group, (finding,))


def _awaited(verdict: Verdict, renames: Mapping[str, str]) -> set[str]:
    """Word what an open saga waits for first."""
    shape = verdict.shape
    is_undoing = verdict.state == SagaState.COMPENSATING
    awaited = {
        f"{'the compensation of ' if is_undoing and step in shape.owed else ''}{renames.get(step, step)}"
        for step in shape.at
    }
    return awaited or {"the record of the saga's end"}

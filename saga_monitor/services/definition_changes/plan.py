"""Says what a set of definition files would do to the store. It takes no lock and changes nothing."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from django.db.models import Q

from saga_monitor.config.definition_files import parse_definitions
from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.redaction import may_hide
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import OutboxState
from saga_monitor.domain.times import Micros
from saga_monitor.services.definition_changes.changes import Change, ChangeKind, after_changes, find_changes
from saga_monitor.services.definition_changes.differences import describe_change
from saga_monitor.services.definition_changes.forecast import MAX_EXAMPLES, Rebuilding, make_forecast
from saga_monitor.services.definition_changes.sentences import Example, Sentence, SentenceKind
from saga_monitor.services.definition_changes.warnings import find_warnings, steps_needing_since
from saga_monitor.services.definition_changes.wording import describe_effects, describe_limits, describe_regrouping
from saga_monitor.services.definitions import ActiveDefinitions, SagaType
from saga_monitor.store import clock, metrics, topic_rows
from saga_monitor.store.models import DeadLetter, OutboxMessage, Rebuild, Saga, Stream
from saga_monitor.wording import counted


class Transition(NamedTuple):
    """How many stored sagas of a type would go from one state to another."""

    saga_type: str
    from_state: str
    to_state: str
    sagas: int


@dataclass(frozen=True)
class TypePlan:
    """What would become of one saga type."""

    saga_type: str
    stored_as: str
    """The name under which its examples are found until the plan is applied."""
    change: Change | None
    """None for a type that does not differ, and is only judged afresh."""
    differences: list[Sentence]
    effects: list[Sentence]
    warnings: list[Sentence] = field(default_factory=list)
    notes: list[Sentence] = field(default_factory=list)
    """What is estimated, unknown or not counted."""
    transitions: list[Transition] = field(default_factory=list)

    @property
    def title(self) -> str:
        change = self.change
        if change is None:
            return f"{self.saga_type}: unchanged"
        if change.before and change.is_new_version:
            return f"{self.saga_type}: {change.kind}, from version {change.before.number} to {change.after.number}"
        return f"{self.saga_type}: {change.kind}"

    @property
    def sampled(self) -> bool:
        return any(note.kind == SentenceKind.SAMPLED for note in self.notes)


@dataclass(frozen=True)
class Plan:
    """What some files would do, by saga type."""

    types: list[TypePlan]
    notes: list[Sentence]
    """What concerns no single one of `types`."""
    staying: list[str]
    """The followed types that the files lack, and that are not retired by this plan."""
    planned_at: int
    """Pass it to `apply_files`, which then refuses if the definitions have changed since."""

    @property
    def changes(self) -> list[Change]:
        return [each.change for each in self.types if each.change]

    @property
    def transitions(self) -> list[Transition]:
        return [transition for each in self.types for transition in each.transitions]

    @property
    def warnings(self) -> list[Sentence]:
        return [warning for each in self.types for warning in each.warnings]

    @property
    def sampled(self) -> bool:
        return any(each.sampled for each in self.types)


def make_plan(
    definitions: ActiveDefinitions,
    files: Collection[DefinitionFile],
    *,
    prune: bool = False,
    retire: Collection[str] = (),
    afresh: bool = False,
) -> Plan:
    """Work out what `apply_files` would do with these arguments or, with `afresh`, what `rebuild` would.

    Raises `InputError` where a file is wrong, and `DecoderUnavailableError` where a schema cannot be fetched.
    """
    now = clock.now()
    changes = find_changes(definitions, files, now, prune=prune, retire=retire)
    changed = {change.after.stored_as for change in changes}
    given = {*parse_definitions(files), *(change.after.stored_as for change in changes if _stays_followed(change))}
    left_out = [each for name, each in sorted(definitions.types.items()) if name not in given]
    under_way = Rebuild.objects.first()
    planner = _Planner(definitions, changes, left_out, now, afresh=afresh, under_way=under_way)
    types = [planner.plan(change.after, change) if _stays_followed(change) else _retiring(change) for change in changes]
    if afresh:
        types += [planner.plan(definitions.types[name], None) for name in definitions.followed if name not in changed]
    staying = [each.stored_as for each in left_out if not each.retired and each.stored_as not in changed]
    notes = []
    if under_way:
        text = "A rebuild is under way. The counts start from the sagas as they are now, and it may move others too."
        notes.append(Sentence(SentenceKind.REBUILD_UNDER_WAY, text))
    return Plan(types, notes, staying, definitions.version[1])


class _Planner:
    """Plans each of the types that would be followed after one set of changes."""

    def __init__(
        self,
        definitions: ActiveDefinitions,
        changes: Sequence[Change],
        left_out: Collection[SagaType],
        now: Micros,
        *,
        afresh: bool,
        under_way: Rebuild | None,
    ) -> None:
        self._before = definitions
        self._after = after_changes(definitions, [_under_stored_name(change) for change in changes])
        self._left_out = left_out
        self._now = now
        self._afresh = afresh
        self._matches_all_again = afresh or bool(under_way and under_way.rematch)
        self._rematch = self._matches_all_again or any(change.needs_rematch for change in changes)
        self._watermarks = topic_rows.watermarks()

    def plan(self, saga_type: SagaType, change: Change | None) -> TypePlan:
        after = saga_type.definition
        earlier = change.before if change else saga_type
        before = earlier.definition if earlier else None
        has_matched_all = earlier is not None and not earlier.retired and not self._matches_all_again
        rebuilding = Rebuilding(
            definitions=self._after,
            saga_type=saga_type.stored_as,
            afresh=self._afresh,
            rematch=self._rematch,
            topics=_topics_matched_anew(before, after) if before and has_matched_all else after.topics,
            new_steps=steps_needing_since(before, after) if before else (),
            dropped_topics=before.topics - after.topics if before else (),
            watermark=self._watermark(after.topics | (before.topics if before else frozenset())),
        )
        forecast = make_forecast(rebuilding)
        notes = list(describe_limits(forecast, self._unread(after.topics) if change else ()))
        if before and any(sample.total for sample in forecast.samples.values()):
            notes += describe_regrouping(before, after, rematch=self._rematch)
        if self._rematch:
            notes += _discarded_records(rebuilding.topics)
        for name in change.absorbs if change else ():
            text = (
                f"The counts of {name} include the copies that are removed. A saga whose copy was resolved becomes "
                "resolved too, which is not counted."
            )
            notes.append(Sentence(SentenceKind.NOT_COUNTED, text))
        counts = sorted(forecast.transitions.items())
        return TypePlan(
            saga_type=after.name,
            stored_as=saga_type.stored_as,
            change=change,
            differences=describe_change(change) if change else [],
            effects=describe_effects(forecast, show_new_ids=not self._may_hide_ids(after)),
            warnings=find_warnings(self._before, change, forecast, self._left_out, self._now),
            notes=notes,
            transitions=[Transition(after.name, old, new, tally.count) for (old, new), tally in counts],
        )

    def _watermark(self, topics: frozenset[str]) -> Micros:
        """Return how far those of these topics that are being read have been read. Dumps are judged by the clock."""
        if not self._watermarks:
            return self._now
        return min((self._watermarks.get(topic, 0) for topic in topics & self._before.catalog.topics), default=0)

    def _unread(self, topics: frozenset[str]) -> frozenset[str]:
        """Return those topics whose records the store lacks. A dump is stored whole, whatever the definitions name."""
        new = topics - self._before.catalog.topics
        if self._watermarks:
            return new
        return new.difference(Stream.objects.filter(topic__in=new).values_list("topic", flat=True))

    def _may_hide_ids(self, definition: Definition) -> bool:
        """Say whether the ids of the sagas that a version would create may come from a field that is hidden now."""
        own = [each for _, _, match in definition.matches() for each in match.id]
        parts = [part for each in (*definition.id, *own) for part in each.parts]
        hidden = [each for other in (definition, *self._before.known.values()) for each in other.redact]
        return any(may_hide(each, part) for each in hidden for part in parts)


def _discarded_records(topics: Collection[str]) -> Iterator[Sentence]:
    """Say of which of these topics the store lacks unmatched records that it would hold by default."""
    for (_, topic, _, _), count in sorted(metrics.read_counters([metrics.UNMATCHED_DISCARDED]).items()):
        if topic in topics:
            text = (
                f"The store lacks {counted(count, 'unmatched record')} of {topic}, because of UNMATCHED_RECORDS or "
                "UNMATCHED_RETENTION. A rebuild cannot match those, so a saga that they belong to would be missing, "
                "or lack steps and perhaps look stuck."
            )
            yield Sentence(SentenceKind.DISCARDED_RECORDS, text, count)


def _stays_followed(change: Change) -> bool:
    return change.kind != ChangeKind.RETIRED


def _under_stored_name(change: Change) -> Change:
    """Leave a renamed type its old name, under which its sagas and their aliases are still stored."""
    after = change.after
    return replace(change, after=replace(after, definition=replace(after.definition, name=after.stored_as)))


def _topics_matched_anew(before: Definition, after: Definition) -> frozenset[str]:
    """Return the topics on which the later version may match a record that the earlier one did not."""
    if (before.id, before.formats, before.dead_letters) != (after.id, after.formats, after.dead_letters):
        return after.topics
    new = {match for _, _, match in after.matches()} - {match for _, _, match in before.matches()}
    letter_topics = {source.topic for source in after.dead_letters} if new else set()
    return frozenset({match.topic for match in new} | letter_topics)


def _retiring(change: Change) -> TypePlan:
    name = change.saga_type
    return TypePlan(name, name, change, describe_change(change), list(_left_behind(name)))


def _left_behind(saga_type: str) -> Iterator[Sentence]:
    """Say what a type that is retired leaves unfinished."""
    sagas = Saga.objects.filter(type=saga_type, state__in=OPEN_STATES)
    if count := sagas.count():
        examples = tuple(Example(*values) for values in sagas.values_list("external_id", "id")[:MAX_EXAMPLES])
        text = f"{counted(count, 'open saga')} would stay open, and nothing would flag a stuck one."
        yield Sentence(SentenceKind.LEFT_OPEN, text, count, examples)
    if count := DeadLetter.objects.filter(saga_type=saga_type, status__in=WAITING_STATUSES).count():
        text = f"{counted(count, 'dead letter')} would be left waiting, and could no longer be retried."
        yield Sentence(SentenceKind.LEFT_LETTERS, text, count)
    of_type = Q(letter__saga_type=saga_type) | Q(saga__type=saga_type)
    if count := OutboxMessage.objects.filter(of_type, state=OutboxState.QUEUED).count():
        yield Sentence(SentenceKind.SENDS_CANCELLED, f"{counted(count, 'queued send')} would be cancelled.", count)

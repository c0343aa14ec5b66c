"""Writes a plan as a definition file, with a comment wherever the traffic left room for doubt."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from saga_monitor.discovery import details
from saga_monitor.discovery.dead_letters import LetterTopic, error_field
from saga_monitor.discovery.identity import Identity
from saga_monitor.discovery.kinds import Kind, fewest_kinds
from saga_monitor.discovery.plan import Plan, StagePlan, StepPlan
from saga_monitor.discovery.sightings import paths_of
from saga_monitor.discovery.traces import Log, Move
from saga_monitor.discovery.yaml_text import Value, flow, one_or_list
from saga_monitor.domain.definition import SIGNALS
from saga_monitor.domain.fields import KEY
from saga_monitor.domain.times import describe_span

UNSURE = "# Unsure: "
_FEW = 3


@dataclass
class DraftWriter:
    _plan: Plan
    _log: Log
    _identity: Identity
    _time: str | None
    _asides: list[Kind]
    _letters: list[LetterTopic]
    _topic_prefix: str

    def __post_init__(self) -> None:
        self._seen = [each for move in self._log.moves for each in move.sightings]
        self._names = details.step_names(self._plan, self._topic_prefix)
        uses = Counter(path for each in self._seen for path in self._identity.paths.get(each.topic, ()))
        self.ids = [path for path, _ in uses.most_common()]
        self.saga_name = details.saga_name(self._plan, self.ids, self._topic_prefix)

    def text(self, name: str) -> str:
        plan = self._plan
        lines = [
            f"# Drafted by `saga-monitor discover` from {len(self._log.traces):,} sagas. Read it before you rely on it."
        ]
        lines += [UNSURE + doubt for doubt in plan.doubts]
        lines += ["version: 1", f"saga: {flow(name)}", f"id: {flow(one_or_list(self.ids))}"]
        key_formats = Counter(each.key_format for each in self._seen if KEY in each.fields)
        if KEY in self.ids and (key_format := key_formats.most_common(1)[0][0]) != "text":
            lines.append(f"key_format: {key_format}")
        if self._time:
            lines.append(f"time: {flow(self._time)}")
        lines += self._field_lists()
        lines += self._timeout("timeout", plan.completed)
        undoing = [move for step in plan.steps for move in step.moves("compensating", "compensated")]
        lines += self._timeout("compensation_timeout", [*undoing, *plan.failed])
        for word, moves in (("completed", plan.completed), ("failed", plan.failed)):
            lines += self._signal(word, moves)
        if also := [*self._asides, *(kind for move in plan.also for kind in move.kinds)]:
            lines.append(UNSURE + "These records belong to the sagas, but no effect on their state was found.")
            lines += ["also:", *(f"  - {flow(self._match(kind, {}))}" for kind in fewest_kinds(also))]
        lines.append("steps:")
        lines += [f"  {line}" for stage in plan.stages for line in self._stage(stage)]
        if self._letters:
            lines.append("dead_letters:")
        for each in self._letters:
            source = {"topic": each.topic.removeprefix(self._topic_prefix), "format": each.format, **each.keys}
            lines.append(f"  - {flow(source)}")
        return "\n".join(lines) + "\n"

    def _field_lists(self) -> Iterator[str]:
        tested = [test.path for move in self._log.moves for kind in move.kinds for test in kind.tests if test.values]
        hidden = details.personal_fields(self._seen, [*self.ids, *self._identity.aliases.values(), *tested])
        search = details.search_fields(self._log, self.ids)
        if search := [path for path in search if not any(f"{path}.".startswith(f"{each}.") for each in hidden)]:
            yield f"search: {flow(search)}"
        if hidden:
            yield f"redact: {flow(hidden)}  # these look personal; add any others"

    def _timeout(self, key: str, moves: list[Move]) -> list[str]:
        waits = details.waits_before(self._log, moves)
        return (
            [f"{key}: {details.timeout_for(waits)}  # longest wait seen: {describe_span(waits[-1])}"] if waits else []
        )

    def _stage(self, stage: StagePlan) -> Iterator[str]:
        if stage.kind == "step":
            yield from self._step(stage.steps[0])
            return
        yield f"- {stage.kind}:"
        for branch in stage.branches:
            if len(branch) > 1:
                yield "    - steps:"
            yield from (" " * (8 if len(branch) > 1 else 4) + line for step in branch for line in self._step(step))

    def _step(self, step: StepPlan) -> Iterator[str]:
        yield f"- name: {flow(self._names[step])}"
        lines = [UNSURE + doubt for doubt in step.doubts]
        if step.optional:
            lines.append("optional: true  # some sagas ended well without it")
        lines += self._timeout("timeout", step.forward)
        for signal in SIGNALS:
            lines += self._signal(signal, step.moves(signal))
        yield from (f"  {line}" for line in lines)

    def _signal(self, signal: str, moves: list[Move]) -> Iterator[str]:
        if not moves:
            return
        reading: dict[str, Value] = {}
        seen = [each for move in moves for each in move.sightings]
        if signal == "failed":
            usual = set(paths_of(each for move in self._plan.steps[0].forward for each in move.sightings))
            if error := error_field(seen, [path for path in paths_of(seen) if path not in usual]):
                reading["error"] = error
        of_a_step = signal == "completed" and moves is not self._plan.completed
        if of_a_step and (result := details.result_field(moves[0], self._log)):
            reading["result"] = result
        kinds = fewest_kinds(kind for move in moves for kind in move.kinds)
        shared = sum(moves[0].kinds[0] in move.kinds for step in self._plan.steps for move in step.moves(*SIGNALS)) > 1
        if any(kind.foreign for kind in kinds) and not shared:
            yield UNSURE + "Another saga type has these records too. Tell them apart with `where`."
        elif len(seen) < _FEW:
            yield UNSURE + f"Seen only {'once' if len(seen) == 1 else 'twice'}."
        yield f"{signal}: {flow(one_or_list([self._match(kind, reading) for kind in kinds]))}"

    def _match(self, kind: Kind, reading: dict[str, Value]) -> Value:
        topic = kind.topic.removeprefix(self._topic_prefix)
        match: dict[str, Value] = {"topic": topic}
        tests = kind.needed_tests()
        where: dict[str, Value] = {}
        for test in tests:
            if test.operator == "filled":
                where[test.path] = {"pattern": r"\S"}
            elif test.values:
                where[test.path] = one_or_list(test.values) if test.operator == "is" else {"prefix": test.values[0]}
        if where:
            match["where"] = where
        for operator in ("has", "lacks"):
            if paths := [test.path for test in tests if test.operator == operator]:
                match[operator] = paths
        own_ids = self._identity.paths.get(kind.topic, self.ids)
        if any(_first(each.fields, self.ids) != _first(each.fields, own_ids) for each in kind.sightings):
            match["id"] = one_or_list(own_ids)
        alias = self._identity.aliases.get(kind.topic)
        if alias and any(alias in each.fields for each in kind.sightings):
            match["alias"] = alias
        match |= reading
        return match if len(match) > 1 else topic


def _first(fields: dict[str, str | None], paths: list[str]) -> str | None:
    return next(filter(None, map(fields.get, paths)), None)

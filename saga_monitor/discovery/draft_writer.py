"""Writes a process model as a definition file, with a comment wherever the traffic left room for doubt."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property

from saga_monitor.discovery import keywords, suggestions
from saga_monitor.discovery.amounts import suggest_amount
from saga_monitor.discovery.correlation import Correlation
from saga_monitor.discovery.dead_letter_topics import DeadLetterTopic, find_error_field
from saga_monitor.discovery.dimensions import suggest_dimensions
from saga_monitor.discovery.event_log import Activity, EventLog
from saga_monitor.discovery.near_misses import is_redacted
from saga_monitor.discovery.process_model import ProcessModel, StageModel, StepModel
from saga_monitor.discovery.record_types import FieldCondition, RecordType, generalise
from saga_monitor.discovery.records import FlatRecord, Saga, paths_of
from saga_monitor.discovery.saga_values import saga_values
from saga_monitor.discovery.yaml_text import Value, flow, one_or_list
from saga_monitor.domain.definition import SIGNALS
from saga_monitor.domain.fields import KEY
from saga_monitor.domain.times import Micros, describe_span

UNSURE = "# Unsure: "
# A signal with this few records may be an accident, so the draft says how few.
_RARE_COUNTS = {1: "once", 2: "twice"}


class DraftWriter:
    """Writes one saga type's draft. It builds the YAML line by line, since a YAML library would drop the comments."""

    def __init__(
        self,
        model: ProcessModel,
        log: EventLog,
        correlation: Correlation,
        *,
        sagas: list[Saga],
        time_path: str | None,
        reused_ids: bool,
        informational: list[RecordType],
        dead_letter_topics: list[DeadLetterTopic],
        topic_prefix: str,
    ) -> None:
        self._model = model
        self._log = log
        self._correlation = correlation
        self._sagas = sagas
        self._time_path = time_path
        self._reused_ids = reused_ids
        self._informational = informational
        self._dead_letter_topics = dead_letter_topics
        self._topic_prefix = topic_prefix
        self._records = [record for activity in log.activities for record in activity.records]
        self._step_names = suggestions.step_names(model, topic_prefix)
        id_uses = Counter(path for record in self._records for path in correlation.id_paths.get(record.topic, ()))
        self._id_paths = [path for path, _ in id_uses.most_common()]
        self.suggested_name = suggestions.saga_name(model, self._id_paths, topic_prefix)

    def text(self, name: str) -> str:
        """Return the whole file, for a saga type of this name."""
        model = self._model
        compensations = [
            activity for step in model.steps for activity in step.activities("compensating", "compensated")
        ]
        saga_count = len(self._log.traces)
        lines = [
            f"# Drafted by `saga-monitor discover` from {saga_count:,} sagas. Read it before you rely on it.",
            *(UNSURE + doubt for doubt in model.doubts),
            "version: 1",
            f"saga: {flow(name)}",
            *self._id_and_time_lines(),
            *self._search_and_redact_lines(),
            *self._operations_lines(),
            *self._timeout_lines("timeout", self._log.activities if self._reused_ids else model.completed),
            *self._timeout_lines("compensation_timeout", [*compensations, *model.failed]),
            *self._signal_lines("completed", model.completed, of_step=False),
            *self._signal_lines("failed", model.failed, of_step=False),
            *self._also_lines(),
            "steps:",
            *_indent(2, (line for stage in model.stages for line in self._stage_lines(stage))),
            *self._dead_letter_lines(),
        ]
        return "\n".join(lines) + "\n"

    def _id_and_time_lines(self) -> Iterator[str]:
        yield f"id: {flow(self._id(self._id_paths))}"
        if self._reused_ids:
            yield "reused_ids: true  # some ids began a second saga"
        read_paths = (*self._id_paths, *self._correlation.alias_paths.values(), self._correlation.scope_path or "")
        if any(suggestions.is_within(path, KEY) for path in (*read_paths, *self._item_paths)):
            key_formats = Counter(record.key_format for record in self._records if KEY in record.fields)
            [(key_format, _)] = key_formats.most_common(1)
            if key_format != "text":
                yield f"key_format: {key_format}"
        if self._time_path:
            yield f"time: {flow(self._time_path)}"

    @property
    def _item_paths(self) -> list[str]:
        return [path for step in self._model.steps for path in step.each]

    def _id(self, paths: list[str]) -> Value:
        scope_path = self._correlation.scope_path
        return one_or_list([{"join": [scope_path, path]} if scope_path else path for path in paths])

    @cached_property
    def _hidden_paths(self) -> list[str]:
        compared_paths = [
            condition.path
            for record_type in _record_types_of(self._log.activities)
            for condition in (*record_type.conditions, *record_type.kept)
            if condition.values
        ]
        needed_paths = [*self._id_paths, *self._correlation.alias_paths.values(), *compared_paths, *self._item_paths]
        needed_paths += filter(None, [self._correlation.scope_path])
        return suggestions.personal_fields(self._records, needed_paths)

    def _search_and_redact_lines(self) -> Iterator[str]:
        redact = self._hidden_paths
        search = [
            path
            for path in suggestions.search_fields(self._log, self._id_paths)
            if not any(suggestions.is_within(path, redacted) for redacted in redact)
        ]
        if search:
            yield f"search: {flow(search)}"
        if redact:
            yield f"redact: {flow(redact)}  # these look personal; add any others"

    def _operations_lines(self) -> Iterator[str]:
        values = saga_values(self._sagas, self._hidden_paths)
        if amount := suggest_amount(values):
            if amount.doubt:
                yield UNSURE + amount.doubt
            yield amount.line
        if dimensions := suggest_dimensions(values, self._log, self._id_paths):
            yield f"dimensions: {flow(dimensions)}  # to break failures down by"
        if amount:
            # Where money is at stake, someone is paged. No record says who.
            yield "# owner: your-team  # alerts carry these two"
            yield "# runbook: https://wiki.example.com/this-saga"

    def _timeout_lines(self, key: str, awaited: list[Activity]) -> Iterator[str]:
        if waits := self._log.waits_before(awaited):
            yield f"{key}: {suggestions.timeout_for(waits)}  # longest wait seen: {describe_span(waits[-1])}"

    def _also_lines(self) -> Iterator[str]:
        record_types = [*self._informational, *_record_types_of(self._model.also)]
        if record_types:
            yield UNSURE + "These records belong to the sagas, but no effect on their state was found."
            yield "also:"
        for record_type in generalise(record_types):
            yield f"  - {flow(self._match(record_type, {}))}"

    def _dead_letter_lines(self) -> Iterator[str]:
        if self._dead_letter_topics:
            yield "dead_letters:"
        for source in self._dead_letter_topics:
            entry = {"topic": source.topic.removeprefix(self._topic_prefix), "format": source.format, **source.options}
            yield f"  - {flow(entry)}"

    def _stage_lines(self, stage: StageModel) -> Iterator[str]:
        if stage.kind == "step":
            yield from self._step_lines(stage.steps[0])
            return
        yield f"- {stage.kind}:"
        for branch in stage.branches:
            lines = [line for step in branch for line in self._step_lines(step)]
            if len(branch) > 1:
                lines = ["- steps:", *_indent(4, lines)]
            yield from _indent(4, lines)

    def _step_lines(self, step: StepModel) -> Iterator[str]:
        yield f"- name: {flow(self._step_names[step])}"
        lines = [UNSURE + doubt for doubt in step.doubts]
        if step.optional:
            lines.append("optional: true  # some sagas ended well without it")
        lines += self._timeout_lines("timeout", step.forward)
        if step.has_command and (objective := suggestions.objective_for(self._durations(step))):
            lines.append(f"# objective: {objective}  # alerts if its p95 exceeds this; the sample's is at most half")
        if step.retriable:
            lines.append("retriable: true  # its failures were tried again, and none led to a rollback")
        if step.each:
            lines.append(f"each: {flow(one_or_list(step.each))}")
        if step.items:
            lines.append(f"items: {flow(self._match(step.items.record_type, {'field': step.items.path}))}")
        for signal in SIGNALS:
            lines += self._signal_lines(signal, step.activities(signal), of_step=True)
            if signal == "failed" and step.unseen_failures:
                lines.append(f"failed: {flow(one_or_list([self._match(each, {}) for each in step.unseen_failures]))}")
        yield from _indent(2, lines)

    def _durations(self, step: StepModel) -> list[Micros]:
        """Return how long the step took from its command to its success, in each saga that has both."""
        return [
            trace.activities[success].time - trace.activities[command].time
            for trace in self._log.traces
            for command in step.activities("started")
            for success in step.activities("completed")
            if command in trace and success in trace
        ]

    def _error_path(self, signal: str, records: list[FlatRecord]) -> str | None:
        """Find where these records say what went wrong. A compensation may give the reason for its rollback."""
        opening = (record for activity in self._model.steps[0].forward for record in activity.records)
        known = {path for record in opening for path in record.fields if record.is_filled(path)}
        paths = [path for path in paths_of(records) if path not in known and not is_redacted(path, self._hidden_paths)]
        if signal in ("compensating", "compensated"):
            paths = [path for path in paths if keywords.ERROR_FIELD.match(path)]
        return find_error_field(records, paths)

    def _signal_lines(self, signal: str, activities: list[Activity], *, of_step: bool) -> Iterator[str]:
        """Yield a signal's matches, after a warning if they are ambiguous or rest on very few records."""
        if not activities:
            return
        records = [record for activity in activities for record in activity.records]
        extra_keys: dict[str, Value] = {}
        if signal not in ("started", "completed"):
            if error_path := self._error_path(signal, records):
                extra_keys["error"] = error_path
        elif signal == "completed" and of_step:
            result_path = suggestions.result_field(activities[0], self._log)
            if result_path:
                extra_keys["result"] = result_path
        record_types = generalise(_record_types_of(activities))
        if any(record_type.ambiguous for record_type in record_types) and not self._is_reused(
            activities[0].record_type
        ):
            yield UNSURE + "Another saga type has these records too. Tell them apart with `where`."
        elif len(records) in _RARE_COUNTS:
            yield UNSURE + f"Seen only {_RARE_COUNTS[len(records)]}."
        matches = [self._match(record_type, extra_keys) for record_type in record_types]
        yield f"{signal}: {flow(one_or_list(matches))}"

    def _is_reused(self, record_type: RecordType) -> bool:
        """Tell whether several signals of the steps have this record type, as they have a generic reply."""
        activities = (activity for step in self._model.steps for activity in step.activities(*SIGNALS))
        return sum(record_type in activity.record_types for activity in activities) > 1

    def _match(self, record_type: RecordType, extra_keys: dict[str, Value]) -> Value:
        """Return the match for a record type: a mapping, or the bare topic where that says it all."""
        topic = record_type.topic.removeprefix(self._topic_prefix)
        match: dict[str, Value] = {"topic": topic, **_condition_keys(record_type.needed_conditions())}
        own_id_paths = self._correlation.id_paths.get(record_type.topic, self._id_paths)
        if any(record.first_text(self._id_paths) != record.first_text(own_id_paths) for record in record_type.records):
            match["id"] = self._id(own_id_paths)
        alias_path = self._correlation.alias_paths.get(record_type.topic)
        if alias_path and any(alias_path in record.fields for record in record_type.records):
            match["alias"] = alias_path
        match |= extra_keys
        return match if len(match) > 1 else topic


def _condition_keys(conditions: list[FieldCondition]) -> dict[str, Value]:
    """Spell conditions as a match's `where`, `has` and `lacks`."""
    # A test of a field's value says more than one of its presence, so it comes later and takes that one's place.
    tested = sorted(conditions, key=lambda condition: bool(condition.values))
    where = {condition.path: _test(condition) for condition in tested if condition.operator not in ("has", "lacks")}
    keys: dict[str, Value] = {"where": where} if where else {}
    for operator in ("has", "lacks"):
        if paths := [condition.path for condition in conditions if condition.operator == operator]:
            keys[operator] = paths
    return keys


def _test(condition: FieldCondition) -> Value:
    if condition.operator in ("filled", "empty"):
        return {"empty": "true" if condition.operator == "empty" else "false"}
    values = one_or_list(condition.values)
    if condition.operator == "not prefix":
        return {"not": {"prefix": values}}
    return values if condition.operator == "is" else {condition.operator: values}


def _record_types_of(activities: Iterable[Activity]) -> list[RecordType]:
    return [record_type for activity in activities for record_type in activity.record_types]


def _indent(spaces: int, lines: Iterable[str]) -> list[str]:
    return [" " * spaces + line for line in lines]

"""Finds records whose own words contradict what the definition takes them for."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import takewhile

from saga_monitor.discovery.coverage import Coverage, JudgedSaga
from saga_monitor.discovery.field_names import listed_values
from saga_monitor.discovery.histories import Examples, gives
from saga_monitor.discovery.keywords import SUCCESS_FLAG, Keywords, words_of
from saga_monitor.discovery.records import FlatRecord, is_prose
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.stats import MAJORITY
from saga_monitor.domain.definition import COMPENSATION_SIGNALS, Definition
from saga_monitor.domain.event import Event
from saga_monitor.wording import counted

# Reading every field of every record is slow, and the newest sagas show a misread reply as well as all do.
_SAGAS_READ_CLOSELY = 2000

# These words are narrower than those that drafting weighs, because one of them alone raises an alarm.
_FAILURE = Keywords(r"fail\w* error rejected declined denied refused insufficient unavailable aborted outof timedout")
_UNDOING = Keywords(r"refund\w* releas\w* compensat\w* rollback rolledback revert\w* revers\w* undo\w* restor\w*")
_OUTCOME_FIELD = Keywords(r"status state outcome result type event kind")
_ERROR_FIELD = re.compile(r"(error|exception)(_?(code|message))?", re.IGNORECASE)
_NO_ERROR = ("0", "false", "none", "null", "ok", "success", "no_error")
_CAUSE_FIELD = Keywords(r"reason cause")


def failures_read_as_success(coverage: Coverage, definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report the records that say that something failed, and count as a success or change nothing."""
    misread: dict[tuple[str, str], dict[JudgedSaga, tuple[Event, str]]] = defaultdict(dict)
    for saga in sagas[-_SAGAS_READ_CLOSELY:]:
        for event in saga.history.events:
            for step, key in _taken_for_success(saga, event):
                if (path := failure_field(saga.history.flat(event))) is not None:
                    misread[step, key].setdefault(saga, (event, path))
    for (step, key), by_saga in misread.items():
        saga, (event, path) = next(iter(by_saga.items()))
        examples = Examples.of(coverage.catalog, saga.history)
        evidence = f"a record on {event.record.topic}"
        if path:
            evidence += (
                f" with {examples.masked(path)}: {examples.value(saga.history.flat(event).fields[path] or '', path)}"
            )
        effect = {"also": "changes nothing", "completed": f"completes {f'step {step}' if step else 'the saga'}"}[key]
        observation = (
            f"In {len(by_saga):,} of {counted(min(len(sagas), _SAGAS_READ_CLOSELY), 'saga')}, a record that reads as a "
            f"failure {effect}. For example, {examples.value(saga.history.saga_id)} is {saga.verdict.state} after "
            f"{evidence}."
        )
        advice = "If it is a failure, match it under `failed`, and keep it out of `completed` with `where`."
        if key == "also":
            advice = "If it ends the saga, match it under a step's `failed`."
        yield Remark(definition.name, observation, advice, key, step)


def _taken_for_success(saga: JudgedSaga, event: Event) -> Iterator[tuple[str, str]]:
    """Yield the step and key under which an event counts as success, unless the saga went on to prove that right."""
    shape = saga.verdict.shape
    if saga.is_completed and event.record.time < saga.verdict.progress_at:
        return
    signals = {route.signal for route in event.routes}
    for route in event.routes:
        if route.signal == "completed" and not route.steps:
            yield "", "completed"
        elif route.signal == "completed":
            # A record may complete one step, such as a check, by reporting what makes the saga fail.
            fails_something_else = any(
                other.signal == "failed" and other.steps != route.steps for other in event.routes
            )
            done = [step for step in route.steps if step in shape.completed]
            if done and not fails_something_else:
                yield done[-1], "completed"
        elif signals == {"also"} and not shape.rolling_back and event is saga.history.events[-1]:
            yield "", "also"


def failure_field(record: FlatRecord) -> str | None:
    """Return the field in which a record says that something failed, '' where its topic says so, or else None."""
    for path, text in record.fields.items():
        name = "".join(words_of(path)[-1:])
        if text == "false" and SUCCESS_FLAG.match(name):
            return path
        if text and _OUTCOME_FIELD.match(name) and not is_prose(text) and _says_failure(text):
            return path
        if text and _ERROR_FIELD.fullmatch(path.rpartition(".")[2]) and text.lower() not in _NO_ERROR:
            return path
    return "" if _says_failure(record.topic) else None


def _says_failure(label: str) -> bool:
    """Tell whether a label reports a failure. `NO_ERROR` does not, and nor does `failure-notice.sent`."""
    words = words_of(label)
    is_denied = not {"no", "not", "without"}.isdisjoint(words)
    return _FAILURE.match(label) and not is_denied and words[-1] not in ("sent", "logged", "handled", "resolved")


def failures_read_as_undone(coverage: Coverage, definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report the replies to a compensation that say, unlike the others, that it failed, and count as `compensated`."""
    for step in definition.steps.values():
        replies = [
            (saga, event)
            for saga in sagas[-_SAGAS_READ_CLOSELY:]
            for event in saga.history.events
            if gives(event, step.name, "compensated")
        ]
        # Some systems mark every record of a rollback as failed.
        usual = Counter(pair for saga, event in replies for pair in _news(saga, event).items())
        by_path: dict[str, list[tuple[JudgedSaga, str]]] = defaultdict(list)
        for saga, event in replies:
            for path, text in _complaints(saga, event):
                if usual[path, text] <= MAJORITY * len(replies):
                    by_path[path].append((saga, text))
        telling = [path for path, found in by_path.items() if len(found) <= MAJORITY * len(replies)]
        if telling:
            path = max(telling, key=lambda path: len(by_path[path]))
            saga, text = by_path[path][0]
            examples = Examples.of(coverage.catalog, saga.history)
            observation = (
                f"{len(by_path[path]):,} of {counted(len(replies), 'record')} that count as undoing step {step.name} "
                f"read as failures. For example, {examples.value(saga.history.saga_id)} has {examples.masked(path)}: "
                f"{examples.value(text, path)}."
            )
            advice = "If the undoing failed, match them under `compensation_failed`, or the saga shows as undone."
            yield Remark(definition.name, observation, advice, "compensated", step.name)


def _news(saga: JudgedSaga, event: Event) -> dict[str, str | None]:
    """Return a record's fields, with the last entry of each list. Where it carries a log, the others are old."""
    last_entries = {path.replace("*", "-1"): text for path, text in listed_values(event.value)}
    return saga.history.flat(event).fields | last_entries


def _complaints(saga: JudgedSaga, event: Event) -> Iterator[tuple[str, str]]:
    """Yield the fields in which a compensation's reply reports a failure of its own, and not the saga's first one."""
    history = saga.history
    earlier = takewhile(lambda other: other is not event, history.events)
    said_before = {text for other in earlier for text in history.flat(other).fields.values()}
    for path, text in _news(saga, event).items():
        name = "".join(words_of(path)[-1:])
        if not text or _CAUSE_FIELD.match(name):
            continue
        if text == "false":
            complains = SUCCESS_FLAG.match(name)
        elif _UNDOING.match(text):
            complains = _says_failure(text) or _is_negated(text)
        else:
            is_new_outcome = _OUTCOME_FIELD.match(name) and text not in said_before
            complains = _says_failure(text) and (is_new_outcome or words_of(text)[0] == "error")
        if complains:
            yield path, text


def _is_negated(text: str) -> bool:
    """Tell whether a text says that something was not done, and not merely that it was not needed."""
    words = set(words_of(text))
    return not words.isdisjoint(("not", "cannot", "unable")) and words.isdisjoint(("needed", "required", "necessary"))


def _has_effect(saga: JudgedSaga, step: str) -> bool:
    """Tell whether a step completed, or one of its items did."""
    return step in saga.verdict.shape.completed or any(gives(event, step, "completed") for event in saga.history.events)


def ignored_compensations(definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report a topic under `also` that is named like a compensation, and comes only where a step may need one."""
    by_topic: dict[str, set[JudgedSaga]] = defaultdict(set)
    for saga in sagas:
        for event in saga.history.events:
            if event.routes and all(route.signal == "also" for route in event.routes):
                by_topic[event.record.topic].add(saga)
    with_no_undo = [
        name for name, step in definition.steps.items() if step.signals.keys().isdisjoint(COMPENSATION_SIGNALS)
    ]
    for topic, having in by_topic.items():
        if not _UNDOING.match(topic) or not all(saga.verdict.shape.rolling_back for saga in having):
            continue
        always_done = [name for name in with_no_undo if all(_has_effect(saga, name) for saga in having)]
        subject = {word[:4] for word in words_of(topic)}
        named_alike = [name for name in always_done if subject & {word[:4] for word in words_of(name)}]
        if always_done and (named_alike or len(with_no_undo) == len(definition.steps)):
            step = (named_alike or always_done)[-1]
            observation = (
                f"Records on {topic} are under `also`, but come only in rollbacks ({len(having):,}), after step {step} "
                "has completed."
            )
            advice = "If they undo it, make them its `compensated`, or a rollback that lacks one will look finished."
            yield Remark(definition.name, observation, advice, "also")

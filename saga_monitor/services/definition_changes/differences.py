"""Says in words how one version of a definition differs from another."""

from collections.abc import Iterator
from dataclasses import fields

from saga_monitor.config.durations import duration_text
from saga_monitor.domain.definition import SIGNALS, Definition, Match, Step
from saga_monitor.domain.times import iso
from saga_monitor.services.definition_changes.changes import Change, ChangeKind
from saga_monitor.services.definition_changes.sentences import Sentence, SentenceKind, named
from saga_monitor.wording import listed

_TIMEOUTS = {"timeout": "timeout", "compensation_timeout": "compensation timeout", "deadline": "deadline"}
_FIELD_LISTS = ("id", "time", "search", "redact", "dimensions")
# The attributes that have sentences of their own. Any other is reported by its key, so that none is passed over.
_WORDED_OF_TYPE = {"name", "stages", "renamed_from", "former_topics", *_TIMEOUTS, *_FIELD_LISTS}
_WORDED_OF_STEP = {"name", "signals", "timeout", "since", "until", "renamed_from"}
_KEYS = {"consumers": "consumer", "reverse_compensation": "compensation_order"}


def describe_change(change: Change) -> list[Sentence]:
    """List what a change does to the definition of its type."""
    after = change.after.definition
    if change.kind == ChangeKind.RETIRED:
        return [Sentence(SentenceKind.TYPE, "It is no longer followed. Its sagas are kept, and can still be read.")]
    if change.before is None:
        return [Sentence(SentenceKind.TYPE, f"Its steps are {listed(after.steps)}."), *_topics(frozenset(), after)]
    before = change.before.definition
    sentences = []
    if change.kind == ChangeKind.RENAMED:
        text = f"It is renamed from {before.name}. Its sagas, letters and counters follow."
        sentences.append(Sentence(SentenceKind.TYPE, text))
    if change.before.retired:
        sentences.append(Sentence(SentenceKind.TYPE, "It was retired, and is followed again."))
    for name in change.absorbs:
        text = f"The copies of its sagas under the name {name} are removed. Their resolutions and re-sends are kept."
        sentences.append(Sentence(SentenceKind.TYPE, text))
    old_prefix, new_prefix = change.before.file.topic_prefix, change.after.file.topic_prefix
    if old_prefix != new_prefix:
        text = f"The setting TOPIC_PREFIX goes from '{old_prefix}' to '{new_prefix}', which changes every topic."
        sentences.append(Sentence(SentenceKind.TOPICS, text))
    sentences += [*_steps(before, after), *_settings(before, after), *_topics(before.topics, after)]
    return sentences or [Sentence(SentenceKind.TYPE, "Its text differs, but not in what it says about a saga.")]


def step_pairs(before: Definition, after: Definition) -> dict[str, str]:
    """Return the earlier name of each step that both versions have, by its new name."""
    renamed = {new: old for old, new in after.step_renames.items() if old in before.steps}
    return renamed | {name: name for name in after.steps if name in before.steps}


def added_steps(before: Definition, after: Definition) -> list[Step]:
    kept = step_pairs(before, after)
    return [step for name, step in after.steps.items() if name not in kept]


def removed_steps(before: Definition, after: Definition) -> list[Step]:
    kept = step_pairs(before, after).values()
    return [step for name, step in before.steps.items() if name not in kept]


def _steps(before: Definition, after: Definition) -> Iterator[Sentence]:
    pairs = step_pairs(before, after)
    for step in added_steps(before, after):
        text = f"The {'optional ' if step.optional else ''}step {step.name} is added {_place(after, step)}"
        yield Sentence(SentenceKind.STEP_ADDED, f"{text}, for {_period(step)}." if step.is_dated else f"{text}.")
    for step in removed_steps(before, after):
        yield Sentence(SentenceKind.STEP_REMOVED, f"The step {step.name} is removed.")
    if _arrangement(before, {old: old for old in pairs.values()}) != _arrangement(after, pairs):
        yield Sentence(SentenceKind.STEP_CHANGED, f"The steps are arranged anew: {_flow(after)}.")
    for name, step in after.steps.items():
        if name in pairs:
            earlier = before.steps[pairs[name]]
            follows_default = (earlier.timeout, step.timeout) == (before.timeout, after.timeout)
            yield from _step(earlier, step, follows_default=follows_default)


def _step(before: Step, after: Step, *, follows_default: bool) -> Iterator[Sentence]:
    name = after.name
    if before.name != name:
        yield Sentence(SentenceKind.STEP_RENAMED, f"The step {before.name} is renamed to {name}.")
    if before.timeout != after.timeout and not follows_default:
        text = f"The timeout of {name} goes from {duration_text(before.timeout)} to {duration_text(after.timeout)}."
        yield Sentence(SentenceKind.TIMEOUT, text)
    if (before.since, before.until) != (after.since, after.until):
        yield Sentence(SentenceKind.STEP_CHANGED, f"The step {name} now applies to {_period(after)}.")
    for signal in SIGNALS:
        old, new = before.signals.get(signal, ()), after.signals.get(signal, ())
        if _in_full(old) != _in_full(new):
            how = "has a different" if old and new else "gains a" if new else "loses its"
            yield Sentence(SentenceKind.STEP_CHANGED, f"The step {name} {how} '{signal}' signal.")
    if keys := _differing_keys(before, after, _WORDED_OF_STEP):
        yield Sentence(SentenceKind.STEP_CHANGED, f"The step {name} differs in {listed(keys)}.")


def _settings(before: Definition, after: Definition) -> Iterator[Sentence]:
    for attribute, words in _TIMEOUTS.items():
        old, new = getattr(before, attribute), getattr(after, attribute)
        follows_default = attribute == "compensation_timeout" and (old, new) == (before.timeout, after.timeout)
        if old != new and not follows_default:
            old_text, new_text = ("none" if span is None else duration_text(span) for span in (old, new))
            yield Sentence(SentenceKind.TIMEOUT, f"Its {words} goes from {old_text} to {new_text}.")
    for key in _FIELD_LISTS:
        if getattr(before, key) != getattr(after, key):
            old, new = (", ".join(each.path for each in getattr(side, key)) or "none" for side in (before, after))
            text = f"Its '{key}' goes from {old} to {new}." if old != new else f"Its '{key}' is read differently."
            yield Sentence(SentenceKind.SETTING, text)
    if keys := _differing_keys(before, after, _WORDED_OF_TYPE):
        yield Sentence(SentenceKind.SETTING, f"It differs in {listed(keys)}.")


def _topics(before: frozenset[str], after: Definition) -> Iterator[Sentence]:
    if added := after.topics - before:
        yield Sentence(SentenceKind.TOPICS, f"It {'also ' if before else ''}reads {named('topic', added)}.")
    if dropped := before - after.topics:
        yield Sentence(SentenceKind.TOPICS, f"It no longer reads {named('topic', dropped)}.")


def _differing_keys(before: Definition | Step, after: Definition | Step, worded: set[str]) -> list[str]:
    names = [each.name for each in fields(after) if each.name not in worded]
    differing = [name for name in names if _in_full(getattr(before, name)) != _in_full(getattr(after, name))]
    return [f"'{_KEYS.get(name, name)}'" for name in differing]


def _in_full(value: object) -> object:
    """Make matches comparable in the fields that they read too, which their own equality leaves out."""
    if isinstance(value, tuple):
        return [_in_full(each) for each in value]
    return [getattr(value, each.name) for each in fields(value)] if isinstance(value, Match) else value


def _place(definition: Definition, step: Step) -> str:
    position, stage = next((at, stage) for at, stage in enumerate(definition.stages) if step in stage.steps)
    if others := [other.name for other in stage.steps if other is not step]:
        return f"{'beside' if stage.kind == 'parallel' else 'in the choice with'} {listed(others)}"
    return f"after {listed(each.name for each in definition.stages[position - 1].steps)}" if position else "first"


def _arrangement(definition: Definition, names: dict[str, str]) -> list[object]:
    """Return the order and grouping of the steps among `names`, each under the name that it gives."""
    stages: list[object] = []
    for stage in definition.stages:
        branches = [[names[step.name] for step in branch if step.name in names] for branch in stage.branches]
        branches = sorted(filter(None, branches))
        stages += [(stage.kind, branches)] if len(branches) > 1 else [name for each in branches for name in each]
    return stages


def _flow(definition: Definition) -> str:
    stages = []
    for stage in definition.stages:
        branches = [" then ".join(step.name for step in branch) for branch in stage.branches]
        stages.append((" beside " if stage.kind == "parallel" else " or ").join(branches))
    return ", then ".join(stages)


def _period(step: Step) -> str:
    bounds = [f"{word} {iso(time)}" for word, time in (("from", step.since), ("before", step.until)) if time]
    return f"the sagas that start {listed(bounds)}" if bounds else "all sagas"

"""Warns of the changes that are usually mistakes, and says which line would mend each."""

import json
import re
from collections.abc import Collection, Iterator

from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.times import DAY, Micros, to_datetime
from saga_monitor.domain.versions import likely_step_renames
from saga_monitor.services.definition_changes.changes import Change
from saga_monitor.services.definition_changes.differences import added_steps, step_pairs
from saga_monitor.services.definition_changes.forecast import Forecast
from saga_monitor.services.definition_changes.sentences import Sentence, SentenceKind, tallied
from saga_monitor.services.definition_changes.topic_typos import likely_typos
from saga_monitor.services.definitions import ActiveDefinitions, SagaType

# Two types may well share a few records. One that has more than this share of another's signals is the same saga.
_SAME_TYPE_SHARE = 0.5
# A step may be dated ahead for a coming release. A date further off than this more likely has a wrong digit.
_MAX_DAYS_AHEAD = 30
_PLAIN_NAME = re.compile(r"[A-Za-z_][\w.-]*")


def find_warnings(
    definitions: ActiveDefinitions,
    change: Change | None,
    forecast: Forecast,
    left_out: Collection[SagaType],
    now: Micros,
) -> list[Sentence]:
    """List the warnings about a type that stays followed.

    `definitions` are those in force, and `left_out` the stored types that the files lack. A type that is only judged
    afresh has no `change`.
    """
    if change is None:
        return list(_records_lost(forecast))
    before = change.before.definition if change.before else None
    after = change.after.definition
    slips = [*_misspelt_topics(definitions, before, after), *_distant_since(before, after, now)]
    if before is None:
        return [*_likely_type_renames(after, left_out), *slips]
    return [
        *_records_lost(forecast),
        *_no_longer_hidden(change),
        *slips,
        *_likely_step_renames(before, after),
        *_missing_since(forecast, now),
        *_topics_in_use(forecast),
    ]


def steps_needing_since(before: Definition, after: Definition) -> list[str]:
    """Name the new steps that would be required of sagas which started before their services existed."""
    kept = step_pairs(before, after)
    renamed = set(likely_step_renames(before, after).values())
    choices = [stage for stage in after.stages if stage.kind == "one_of" and any(s.name in kept for s in stage.steps)]
    new_branches = [each for stage in choices for each in stage.branches if not any(s.name in kept for s in each)]
    not_required = renamed | {step.name for branch in new_branches for step in branch}
    undated = [step for step in added_steps(before, after) if step.since is None and not step.optional]
    return [step.name for step in undated if step.name not in not_required]


def _likely_type_renames(added: Definition, left_out: Collection[SagaType]) -> Iterator[Sentence]:
    own = _signals_of_type(added)
    for other in left_out:
        theirs = _signals_of_type(other.definition)
        if len(own & theirs) > _SAME_TYPE_SHARE * max(len(own), len(theirs)):
            name = other.definition.name
            text = (
                f"{added.name} has the signals of {name}, so it looks like a rename. As it stands, every saga would "
                f"be listed under both names. If it is one, add this line to the file of {added.name}:"
            )
            yield Sentence(SentenceKind.LIKELY_RENAME, text, line=_renamed_from(*added.renamed_from, name))


def _likely_step_renames(before: Definition, after: Definition) -> Iterator[Sentence]:
    for old_name, new_name in likely_step_renames(before, after).items():
        old, new = before.steps[old_name], after.steps[new_name]
        text = (
            f"The new step {new.name} has signals of the removed step {old.name}, so it looks like a rename. As it "
            f"stands, its durations and its re-sends would stay under the old name. If it is one, add this line to "
            f"the step {new.name}:"
        )
        yield Sentence(SentenceKind.LIKELY_RENAME, text, line=_renamed_from(*new.renamed_from, old.name))


def _missing_since(forecast: Forecast, now: Micros) -> Iterator[Sentence]:
    for step, tally in forecast.lacking_step.items():
        text = (
            f"The new step {step} has no 'since', so it applies to the sagas that started before it existed. "
            f"{tallied(tally.count, 'stored saga', estimated=tally.estimated)} would have no record of it. To require "
            "it only of later ones, add this line to the step, with the time at which the services took it up:"
        )
        line = f"since: {to_datetime(now):%Y-%m-%dT%H:%M:%SZ}"
        yield Sentence(SentenceKind.MISSING_SINCE, text, tally.count, tuple(tally.examples), line)


def _distant_since(before: Definition | None, after: Definition, now: Micros) -> Iterator[Sentence]:
    in_force = {step.since for step in before.steps.values()} if before else set()
    for step in after.steps.values():
        if step.since is not None and step.since not in in_force and step.since > now + _MAX_DAYS_AHEAD * DAY:
            text = (
                f"The 'since' of the step {step.name} is {to_datetime(step.since):%Y-%m-%d}, over {_MAX_DAYS_AHEAD} "
                "days from now. Until then no saga needs the step, so none is flagged as stuck for lacking it."
            )
            yield Sentence(SentenceKind.DISTANT_SINCE, text)


def _misspelt_topics(
    definitions: ActiveDefinitions, before: Definition | None, after: Definition
) -> Iterator[Sentence]:
    for topic, meant in likely_typos(definitions, before, after):
        text = (
            f"The monitor has no record from the newly named topic {topic}, whose name is nearly {meant}. If that is "
            "a typing mistake, sagas would wait for records that never come."
        )
        yield Sentence(SentenceKind.LIKELY_TYPO, text)


def _records_lost(forecast: Forecast) -> Iterator[Sentence]:
    sagas, letters = forecast.losing_records, forecast.letters_of_losing
    if sagas.count:
        text = (
            f"{tallied(sagas.count, 'open saga', estimated=sagas.estimated)} would lose records that no longer match. "
            "A saga is judged without those, and is no longer listed once it has no signal. Check 'id' and the "
            "matches for a mistake."
        )
        yield Sentence(SentenceKind.RECORDS_LOST, text, sagas.count, tuple(sagas.examples))
    if letters.count:
        text = (
            f"{tallied(letters.count, 'waiting dead letter', estimated=letters.estimated)} would be affected, as "
            f"{'its saga loses' if letters.count == 1 else 'their sagas lose'} records. A letter's original may no "
            "longer match, and its retry then takes force."
        )
        yield Sentence(SentenceKind.LETTERS_AFFECTED, text, letters.count, tuple(letters.examples))


def _no_longer_hidden(change: Change) -> Iterator[Sentence]:
    for path in change.unhidden:
        text = f"The field {path} is no longer hidden. Viewers would see it, in the stored records too."
        yield Sentence(SentenceKind.NO_LONGER_HIDDEN, text)


def _topics_in_use(forecast: Forecast) -> Iterator[Sentence]:
    for topic, tally in sorted(forecast.on_dropped_topic.items()):
        text = (
            f"{tallied(tally.count, 'open saga', estimated=tally.estimated)} would not see what still comes on the "
            f"topic {topic}, where {'it has' if tally.count == 1 else 'they have'} records. While the services "
            "move to another topic, give the signal a list of both."
        )
        yield Sentence(SentenceKind.TOPIC_IN_USE, text, tally.count, tuple(tally.examples))


def _signals_of_type(definition: Definition) -> set[tuple[str, Match]]:
    return {(signal, match) for _, signal, match in definition.matches() if signal != "also"}


def _renamed_from(*names: str) -> str:
    written = [name if _PLAIN_NAME.fullmatch(name) else json.dumps(name, ensure_ascii=False) for name in names]
    return f"renamed_from: {written[0]}" if len(written) == 1 else f"renamed_from: [{', '.join(written)}]"

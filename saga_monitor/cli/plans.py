"""Prints a plan, and applies it for `apply` and `rebuild`. Import it only once Django is set up."""

import getpass
import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click

from saga_monitor.cli.progress import printable
from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.services.access.accounts import COMMAND_LINE
from saga_monitor.services.actors import Actor
from saga_monitor.services.definition_changes.apply import apply_files
from saga_monitor.services.definition_changes.changes import Change
from saga_monitor.services.definition_changes.plan import Plan, TypePlan, make_plan
from saga_monitor.services.definition_changes.sentences import Sentence
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import ConflictError
from saga_monitor.store.models.installation import Source
from saga_monitor.wording import listed


def print_and_apply(
    files: Collection[DefinitionFile], source: Source, *, prune: bool, reason: str = ""
) -> list[Change]:
    """Print the plan of these files, and put them in force. What is applied is always what was printed last."""
    while True:
        plan = make_plan(active_definitions(fresh=True), files, prune=prune, afresh=source == Source.REBUILD)
        print_plan(plan)
        with suppress(ConflictError):
            return apply_files(_system_user(), files, source, prune=prune, reason=reason, planned_at=plan.planned_at)
        click.echo("Someone changed the definitions meanwhile, so the plan is made again.\n")


def print_plan(plan: Plan) -> None:
    for line in _lines(plan):
        click.echo(printable(line))


def plan_object(plan: Plan) -> dict[str, Any]:
    """Return a plan as `plan --json` gives it."""
    return {
        "changes": [_change_object(each, each.change) for each in plan.types if each.change],
        "transitions": [
            {"type": each.saga_type, "from": each.from_state, "to": each.to_state, "count": each.sagas}
            for each in plan.transitions
        ],
        "sampled": plan.sampled,
        "staying": plan.staying,
        "notes": [_sentence_object(note) for note in plan.notes],
    }


def _system_user() -> Actor:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"  # A container may run under a number that has no name.
    return replace(COMMAND_LINE, name=f"{user} ({COMMAND_LINE.name})")


def _lines(plan: Plan) -> Iterator[str]:
    for each in plan.types:
        yield each.title
        sections = {"What differs": each.differences, "Effect": each.effects}
        for heading, sentences in (sections | {"Warnings": each.warnings, "Notes": each.notes}).items():
            if sentences:
                yield f"  {heading}:"
                yield from (line for sentence in sentences for line in _sentence_lines(sentence))
        yield ""
    if not plan.types:
        yield "No changes: these definitions are in force already."
    if plan.staying:
        stay = "It stays" if len(plan.staying) == 1 else "They stay"
        yield f"The folder lacks {listed(plan.staying)}. {stay} in force: only --prune retires a type."
    yield from (note.text for note in plan.notes)


def _sentence_lines(sentence: Sentence) -> Iterator[str]:
    examples = ", ".join(example.id for example in sentence.examples)
    if sentence.line:
        yield f"    - {sentence.text}"
        yield f"        {sentence.line}"
    else:
        are_all = len(sentence.examples) == sentence.count
        yield f"    - {sentence.text}" + (f" ({'' if are_all else 'such as '}{examples})" if examples else "")


def _change_object(plan: TypePlan, change: Change) -> dict[str, Any]:
    sentences = {
        "differences": plan.differences,
        "effects": plan.effects,
        "warnings": plan.warnings,
        "notes": plan.notes,
    }
    return {
        "type": plan.saga_type,
        "change": change.kind.value,
        "renamed_from": plan.stored_as if plan.stored_as != plan.saga_type else None,
        "from_version": change.before.number if change.before else None,
        "to_version": change.after.number,
        **{key: [_sentence_object(sentence) for sentence in value] for key, value in sentences.items()},
    }


def _sentence_object(sentence: Sentence) -> dict[str, Any]:
    return {
        "kind": sentence.kind.value,
        "text": sentence.text,
        "count": sentence.count,
        "examples": [example.id for example in sentence.examples],
        "line": sentence.line or None,
    }

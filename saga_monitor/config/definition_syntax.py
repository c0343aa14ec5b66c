"""Reads one definition file."""

import re
from dataclasses import dataclass, field

from saga_monitor.config import operations_syntax
from saga_monitor.config.errors import did_you_mean
from saga_monitor.config.format_syntax import topic_formats
from saga_monitor.config.letter_syntax import letter_sources
from saga_monitor.config.match_syntax import MatchSyntax, duration
from saga_monitor.config.step_syntax import StepSyntax
from saga_monitor.config.yaml_nodes import Node, parse_yaml
from saga_monitor.domain.definition import DEFAULT_TIMEOUT, Definition
from saga_monitor.domain.fields import INDEX, KEY_WIDTHS, Field
from saga_monitor.domain.redaction import may_hide
from saga_monitor.domain.routes import nameless_routes, opener, routes_of

TOP_KEYS = (
    "version",
    "saga",
    "renamed_from",
    "owner",
    "runbook",
    "id",
    "time",
    "search",
    "amount",
    "dimensions",
    "redact",
    "timeout",
    "deadline",
    "compensation_timeout",
    "compensation_order",
    "key_format",
    "reused_ids",
    "completed",
    "failed",
    "also",
    "steps",
    "dead_letters",
    "formats",
)
_SAGA_NAME = re.compile(r"\w[\w.-]{0,99}")


@dataclass(frozen=True)
class DefinitionFile:
    """All that a definition is made from, so that the store can keep it and any process can read it again."""

    name: str
    text: str
    topic_prefix: str = ""
    attachments: dict[str, bytes] = field(default_factory=dict)
    """The schema files that it names, by their path from its folder."""


def parse_definition(file: DefinitionFile, *, stored: bool = False) -> Definition:
    """Parse and check one definition, or raise `InputError` with the file, the line and the cause.

    `stored` is for a file that a store holds. An earlier release accepted it, so the checks added since are left out.
    """
    root = parse_yaml(file.name, file.text)
    _check_version(root)
    keys = root.mapping(TOP_KEYS, required=("version", "saga", "id", "steps"))
    key_format = keys["key_format"].choice(KEY_WIDTHS) if "key_format" in keys else "text"
    syntax = MatchSyntax(key_format, file.topic_prefix, stored)
    timeout = duration(keys["timeout"]) if "timeout" in keys else DEFAULT_TIMEOUT
    steps = StepSyntax(syntax, timeout)
    order = keys["compensation_order"].choice(("reverse", "any")) if "compensation_order" in keys else "any"
    definition = Definition(
        name=_saga_name(keys["saga"]),
        id=syntax.id_fields(keys["id"]),
        stages=steps.stages(keys["steps"]),
        time=syntax.fields(keys.get("time")),
        search=syntax.fields(keys.get("search")),
        redact=syntax.fields(keys.get("redact")),
        timeout=timeout,
        compensation_timeout=duration(keys["compensation_timeout"]) if "compensation_timeout" in keys else timeout,
        reverse_compensation=order == "reverse",
        completed=syntax.matches(keys.get("completed")),
        failed=syntax.matches(keys.get("failed")),
        also=syntax.matches(keys.get("also"), may_be_empty=True),
        dead_letters=letter_sources(keys.get("dead_letters"), syntax),
        formats=topic_formats(keys.get("formats"), syntax, file.attachments.get),
        reused_ids="reused_ids" in keys and keys["reused_ids"].flag(),
        deadline=duration(keys["deadline"]) if "deadline" in keys else None,
        renamed_from=tuple(map(_saga_name, keys["renamed_from"].items())) if "renamed_from" in keys else (),
        owner=operations_syntax.owner(keys.get("owner")),
        runbook=operations_syntax.runbook(keys.get("runbook")),
        amount=operations_syntax.amount_source(keys.get("amount"), syntax),
        dimensions=operations_syntax.dimensions(keys.get("dimensions"), syntax),
    )
    if definition.name in definition.renamed_from:
        keys["renamed_from"].refuse("'renamed_from' takes the saga's earlier name, and this is its present one")
    _check_formats_are_used(definition, keys)
    _check_ids_are_not_hidden(definition, keys, stored)
    _check_runs_have_one_id(definition, keys)
    _check_items_are_not_hidden(definition, keys)
    _check_attributes_are_not_hidden(definition, keys)
    _check_replies_can_be_placed(definition, steps)
    _check_failures_can_be_told_apart(definition, steps)
    return definition


def _check_version(root: Node) -> None:
    """Refuse an unknown version. This comes first, since a newer version's keys would give a less useful error."""
    entries = root.entries()
    if "version" in entries:
        _, version = entries["version"]
        if version.text() not in ("1", "1.0"):
            version.refuse(f"version {version.text()!r} of the format is unknown: this release reads version 1")


def _saga_name(node: Node) -> str:
    name = node.text()
    if not _SAGA_NAME.fullmatch(name):
        node.refuse(f"{name!r} cannot name a saga: use up to 100 letters, digits, '_', '.' and '-'")
    if name == "unknown":
        node.refuse("a saga cannot be called 'unknown': metrics use that for dead letters with no saga")
    return name


def _check_formats_are_used(definition: Definition, keys: dict[str, Node]) -> None:
    for topic_format in definition.formats:
        topic = topic_format.topic
        if topic not in definition.topics:
            advice = did_you_mean(topic, sorted(definition.topics))
            keys["formats"].refuse(f"'formats' names the topic {topic!r}, which the saga does not read. {advice}")


def _check_runs_have_one_id(definition: Definition, keys: dict[str, Node]) -> None:
    if definition.reused_ids and definition.renames:
        keys["reused_ids"].refuse(
            "'reused_ids' cannot be combined with 'alias': an id that is used again could lead to several sagas. "
            "Use 'id: {join: [...]}' with a field that tells them apart"
        )


def _check_ids_are_not_hidden(definition: Definition, keys: dict[str, Node], stored: bool) -> None:
    id_fields = list(definition.id)
    for _, _, match in definition.matches():
        id_fields += match.id
        if match.alias:
            id_fields.append(match.alias)
    # A plain id that `redact` reaches only by a `*`, or with no index, has always been accepted.
    parts = [part for id_field in id_fields for part in id_field.parts if part is not id_field or _is_unindexed(part)]
    for hidden in definition.redact:
        is_named = any(f"{id_field.path}.".startswith(f"{hidden.path}.") for id_field in id_fields)
        if is_named or (not stored and any(may_hide(hidden, part) for part in parts)):
            keys["redact"].refuse(f"{hidden.path!r} holds the saga's id, which every page shows: it cannot be hidden")


def _check_items_are_not_hidden(definition: Definition, keys: dict[str, Node]) -> None:
    for step in definition.item_steps.values():
        item_fields = [*step.each, *(match.lists.field for match in step.items if match.lists)]
        for hidden in definition.redact:
            if any(may_hide(hidden, item_field) for item_field in item_fields):
                keys["redact"].refuse(
                    f"{hidden.path!r} names the items of step {step.name!r}, which pages show: it cannot be hidden"
                )


def _check_attributes_are_not_hidden(definition: Definition, keys: dict[str, Node]) -> None:
    for shown in definition.attribute_fields:
        if any(may_hide(hidden, shown) for hidden in definition.redact):
            key = "dimensions" if shown in definition.dimensions else "amount"
            keys[key].refuse(f"{shown.path!r} is under 'redact', so it cannot be in {key!r}, which every page shows")


def _is_unindexed(field: Field) -> bool:
    """Say whether a path leaves open which element of a list it reads."""
    return field.many or any(part.startswith("-") and INDEX.fullmatch(part) for part in field.path.split("."))


def _check_failures_can_be_told_apart(definition: Definition, steps: StepSyntax) -> None:
    """Refuse a step whose every failure would also count as a failed compensation.

    Where several steps share that reply and declare `compensating`, the command before it tells which it is.
    """
    for route in routes_of(definition):
        if route.signal != "compensation_failed":
            continue
        for step in (definition.steps[name] for name in route.steps):
            is_told_by_command = route.nameless and "compensating" in step.signals
            if route.match in step.signals.get("failed", ()) and not is_told_by_command:
                steps.nodes[step.name].refuse(
                    f"step {step.name!r} has the same match for 'failed' and 'compensation_failed': "
                    "tell them apart with 'where'"
                )


def _check_replies_can_be_placed(definition: Definition, steps: StepSyntax) -> None:
    """Refuse steps that share a reply where no command could tell whose reply it is."""
    for route in nameless_routes(definition).values():
        sharing = [definition.steps[name] for name in route.steps]
        if not any(opener(step, route.signal) in step.signals for step in sharing):
            steps.nodes[route.steps[1]].refuse(
                f"the steps {', '.join(route.steps)} have the same {route.signal!r} match. Such a record goes to the "
                "step that was started last, so give them 'started', or tell the matches apart with 'where'"
            )

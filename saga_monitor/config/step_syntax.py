"""Reads a definition's `steps`."""

import re
from datetime import datetime

from saga_monitor.config import operations_syntax
from saga_monitor.config.match_syntax import MatchSyntax, duration
from saga_monitor.config.yaml_nodes import Node
from saga_monitor.domain.definition import COMPENSATION_SIGNALS, SIGNALS, Stage, Step
from saga_monitor.domain.times import Micros, from_datetime

STEP_KEYS = (
    "name",
    "timeout",
    "optional",
    "consumer",
    "owner",
    "runbook",
    "objective",
    "each",
    "items",
    "retriable",
    "strict_compensation",
    "since",
    "until",
    "renamed_from",
    *SIGNALS,
)
MAX_STEPS = 500
_GROUPS = ("parallel", "one_of")
_MAX_NAME_LENGTH = 100
# Lists of steps are joined with commas, and control characters could garble a page or a terminal.
_NOT_IN_NAMES = re.compile(r"[,\x00-\x1f\x7f-\x9f\u2028-\u202e]")
# Kafka takes almost any text as a group's id. One with a line break or of this length is a slip in the YAML.
_MAX_GROUP_LENGTH = 255


class StepSyntax:
    """Reads the steps of one definition, and keeps their names unique across all its stages."""

    def __init__(self, syntax: MatchSyntax, default_timeout: Micros) -> None:
        self._syntax = syntax
        self._default_timeout = default_timeout
        self.nodes: dict[str, Node] = {}
        """Where each step was written."""

    def stages(self, node: Node) -> tuple[Stage, ...]:
        """Read the list under `steps`, or raise `InputError`."""
        if not node.is_list:
            node.refuse("'steps' must be a list, each entry beginning with '- '")
        stages = tuple(self._stage(item.called("a step")) for item in node.items())
        if all(step.optional for stage in stages for step in stage.steps):
            node.refuse("every step is optional: at least one must not be")
        self._check_former_names([step for stage in stages for step in stage.steps])
        return stages

    def _check_former_names(self, steps: list[Step]) -> None:
        """Refuse a `renamed_from` that would leave it unclear which step's history is meant."""
        owners = {step.name: step.name for step in steps}
        for step in steps:
            for former in step.renamed_from:
                if former in owners:
                    self.nodes[step.name].refuse(
                        f"step {step.name!r} is renamed from {former!r}, a name that step {owners[former]!r} has too"
                    )
                owners[former] = step.name

    def _stage(self, node: Node) -> Stage:
        """Read one entry of `steps`: a lone step, a `parallel` group or a `one_of`."""
        keys = node.mapping((*STEP_KEYS, *_GROUPS))
        if not any(group in keys for group in _GROUPS):
            return Stage("step", ((self._step(node),),))
        if len(keys) > 1:
            node.refuse("'parallel' and 'one_of' stand alone in their entry: put the other keys on their steps")
        if "parallel" in keys:
            return Stage("parallel", tuple((self._step(item),) for item in keys["parallel"].items()))
        branches = keys["one_of"].items()
        if len(branches) < 2:
            node.refuse("'one_of' needs at least two branches")
        return Stage("one_of", tuple(tuple(map(self._step, self._branch(branch))) for branch in branches))

    def _branch(self, node: Node) -> list[Node]:
        """Return the steps of a branch, which is one step, a list of them, or a mapping with `steps`."""
        if node.is_mapping and "steps" in node.entries():
            node = node.called("a branch").mapping(("steps",))["steps"]
        return node.items()

    def _step(self, node: Node) -> Step:
        """Read and check one step, and note where it was written."""
        node = node.called("a step")
        if any(group in node.entries() for group in _GROUPS):
            node.refuse("'parallel' and 'one_of' cannot be nested")
        keys = node.mapping(STEP_KEYS, required=["name"])
        name = keys["name"].text()
        if len(name) > _MAX_NAME_LENGTH or _NOT_IN_NAMES.search(name):
            keys["name"].refuse(f"a step's name has at most {_MAX_NAME_LENGTH} printable characters, and no comma")
        if name in self.nodes:
            keys["name"].refuse(f"duplicate step name: two steps are called {name!r}")
        if len(self.nodes) == MAX_STEPS:
            node.refuse(f"a definition has at most {MAX_STEPS} steps")
        self.nodes[name] = node
        signals = {signal: self._syntax.matches(keys[signal]) for signal in SIGNALS if signal in keys}
        if not signals:
            node.refuse(f"step {name!r} has no signal: give it at least one of {', '.join(SIGNALS)}")
        if set(signals.get("completed", ())) & set(signals.get("failed", ())):
            keys["failed"].refuse(
                f"step {name!r} has the same match for 'completed' and 'failed': tell them apart with 'where'"
            )
        step = Step(
            name,
            signals,
            timeout=duration(keys["timeout"]) if "timeout" in keys else self._default_timeout,
            optional="optional" in keys and keys["optional"].flag(),
            consumers=_consumer_groups(keys["consumer"]) if "consumer" in keys else (),
            each=self._syntax.fields(keys.get("each"), may_be_empty=False),
            items=self._syntax.item_lists(keys["items"], name) if "items" in keys else (),
            retriable="retriable" in keys and keys["retriable"].flag(),
            strict_compensation="strict_compensation" in keys and keys["strict_compensation"].flag(),
            since=_instant(keys["since"]) if "since" in keys else None,
            until=_instant(keys["until"]) if "until" in keys else None,
            renamed_from=tuple(item.text() for item in keys["renamed_from"].items()) if "renamed_from" in keys else (),
            owner=operations_syntax.owner(keys.get("owner")),
            runbook=operations_syntax.runbook(keys.get("runbook")),
            objective=duration(keys["objective"]) if "objective" in keys else None,
        )
        _check_keys_fit_together(step, keys)
        return step


def _check_keys_fit_together(step: Step, keys: dict[str, Node]) -> None:
    """Refuse a key that could have no effect, or the wrong one, beside the step's other keys."""
    if step.since is not None and step.until is not None and step.since >= step.until:
        keys["until"].refuse(f"step {step.name!r} would apply to no saga: its 'until' must come after its 'since'")
    if step.items and not step.each:
        keys["items"].refuse(f"step {step.name!r} has 'items', so it needs 'each': where its records name their item")
    if "compensation_failed" in step.signals and step.signals.keys().isdisjoint(("compensating", "compensated")):
        keys["compensation_failed"].refuse(
            f"step {step.name!r} needs 'compensated' or 'compensating', or nothing could mend a failed compensation"
        )
    if set(step.signals.get("compensated", ())) & set(step.signals.get("compensation_failed", ())):
        keys["compensation_failed"].refuse(
            f"step {step.name!r} has the same match for 'compensated' and 'compensation_failed': "
            "tell them apart with 'where'"
        )
    if step.strict_compensation and step.signals.keys().isdisjoint(COMPENSATION_SIGNALS):
        keys["strict_compensation"].refuse(f"step {step.name!r} has no compensation to be strict about")


def _instant(node: Node) -> Micros:
    """Read an ISO 8601 time. One with no zone is UTC, and a date alone is its midnight."""
    try:
        return from_datetime(datetime.fromisoformat(node.text()))
    except (ValueError, OverflowError):
        node.refuse(f"{node.name} takes an ISO 8601 time, such as 2026-03-02T10:00:00Z")


def _consumer_groups(node: Node) -> tuple[str, ...]:
    """Read a step's `consumer`: the id of one consumer group, or a list of them."""
    names: list[str] = []
    for item in node.items():
        name = item.text()
        if len(name) > _MAX_GROUP_LENGTH or not name.isprintable() or not name.strip():
            item.refuse(f"'consumer' takes a consumer group's id, of at most {_MAX_GROUP_LENGTH} printable characters")
        if ", " in name:
            item.refuse(f"{name!r} looks like several consumer groups: write them as a list, in [brackets]")
        names.append(name)
    return tuple(dict.fromkeys(names))

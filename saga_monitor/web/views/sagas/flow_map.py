"""A definition laid out as a map, with a type's figures or one saga's path on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from django.utils.html import format_html

from saga_monitor.domain.definition import Definition, Step
from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.times import describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.services.sagas.statistics import Durations
from saga_monitor.web.rendering.badges import badge
from saga_monitor.web.rendering.links import link

FORWARD = ("started", "pending")
_GROUPS = {"step": "", "parallel": "side by side", "one_of": "one of"}


@dataclass
class Node:
    name: str
    look: str = ""
    """CSS classes."""
    marks: list[str] = field(default_factory=list)
    """HTML."""
    note: str = ""
    optional: bool = False


@dataclass(frozen=True)
class MapStage:
    group: str
    branches: list[list[Node]]
    undos: list[Node]


@dataclass(frozen=True)
class FlowMap:
    stages: list[MapStage]
    end: Node
    rolled_back: Node

    @property
    def undoable(self) -> int:
        """The number of stages that the way back passes under."""
        return max((number for number, stage in enumerate(self.stages, 1) if stage.undos), default=0)


def type_map(definition: Definition, standing: SagaCounts, durations: Mapping[str, Durations]) -> FlowMap:
    def counted(name: str, step: str, states: tuple[str, ...], waiting: str) -> Node:
        node = Node(name)
        mark(node, waiting, "waiting", states, step)
        if mark(node, "stuck", "stuck", states, step):
            node.look = "warn lit"
        return node

    def mark(node: Node, look: str, word: str, states: tuple[str, ...], step: str = "") -> int:
        stuck = look == "stuck"
        if count := standing.count(definition.name, states, step, stuck=stuck):
            url = link("sagas", type=definition.name, state=",".join(states), step=step, stuck="true" if stuck else "")
            node.marks.append(format_html('<a href="{}">{}</a>', url, badge(look, f"{count:,} {word}")))
        return count

    def forward(step: Step) -> Node:
        node = counted(step.name, step.name, FORWARD, "waiting")
        mark(node, "failed", "failed", ("failed",), step.name)
        took = durations.get(step.name, Durations())
        timed = took.p50 is not None and took.p95 is not None
        node.note = f"p50 {describe_span(took.p50 or 0)} · p95 {describe_span(took.p95 or 0)}" if timed else "not timed"
        return node

    def undo(step: Step) -> Node | None:
        node = counted(step.name, step.name, ("compensating",), "compensating")
        return node if node.marks or _can_be_undone(step) else None

    end = counted("Completed", NO_STEP, FORWARD, "waiting")
    mark(end, "completed", "", ("completed",))
    rolled_back = counted("Rolled back", NO_STEP, ("compensating",), "compensating")
    mark(rolled_back, "failed", "", ("failed",))
    return FlowMap(_stages(definition, forward, undo), end, rolled_back)


def saga_map(definition: Definition, verdict: Verdict, held: set[str]) -> FlowMap:
    """`held` are the steps that a dead letter holds up."""
    shape, is_open = verdict.shape, verdict.deadline is not None
    took = {step: end - began for step, began, end in step_spans(definition, verdict.signals) if end is not None}

    def flagged(node: Node) -> Node:
        if verdict.stuck and node.name in shape.at:
            node.look = "warn lit"
            node.marks.append(badge("stuck"))
        if node.name in held:
            node.look = "bad lit"
            node.marks.append(badge("open", "dead letter"))
        return node

    def forward(step: Step) -> Node:
        name, status = step.name, shape.steps[step.name]
        if status in ("compensating", "compensated"):
            answered = "failed" if step.slots["failed"] in verdict.signals else "no answer"
            status = "completed" if name in shape.completed else answered
        if status == "pending":
            status = "waiting" if is_open and name in shape.waiting else "not reached"
        look = {"failed": "bad lit", "not reached": "idle", "skipped": "idle", "completed": ""}.get(status, "busy")
        node = Node(name, look, [badge(status)], describe_span(took[name]) if name in took else "")
        if status == "completed" and "completed" in step.signals and step.slots["completed"] not in verdict.signals:
            node.note = "implied"
        return node if name in shape.owed else flagged(node)

    def undo(step: Step) -> Node | None:
        name, status = step.name, shape.steps[step.name]
        if name in shape.owed:
            return flagged(Node(name, "undo lit", [badge("compensating", "" if status == "compensating" else "owed")]))
        if status == "compensated":
            return Node(name, "undo", [badge(status)])
        return Node(name, "idle") if _can_be_undone(step) else None

    def terminal(name: str, state: str, tone: str) -> Node:
        return Node(name, f"{tone} lit", [badge(state, "reached")]) if verdict.state == state else Node(name, "idle")

    ends = terminal("Completed", "completed", "ok"), terminal("Rolled back", "failed", "undo")
    return FlowMap(_stages(definition, forward, undo), *ends)


def _can_be_undone(step: Step) -> bool:
    return "compensating" in step.signals or "compensated" in step.signals


def _stages(
    definition: Definition, forward: Callable[[Step], Node], undo: Callable[[Step], Node | None]
) -> list[MapStage]:
    def drawn(step: Step) -> Node:
        node = forward(step)
        node.optional = step.optional
        return node

    return [
        MapStage(
            _GROUPS[stage.kind],
            [[drawn(step) for step in branch] for branch in stage.branches],
            [node for step in stage.steps if (node := undo(step))],
        )
        for stage in definition.stages
    ]

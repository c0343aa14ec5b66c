"""Lays out a definition's steps as a map, which shows either a saga type's counts or one saga's path.

`sagas/parts/map.html` draws it: the steps run forward in one row, and their compensations run back beneath them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from django.utils.html import format_html

from saga_monitor.domain.definition import Definition, Step
from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.states import SagaState, StepStatus
from saga_monitor.domain.times import describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.services.sagas.statistics import Durations
from saga_monitor.web.rendering.badges import badge
from saga_monitor.web.rendering.links import link

FORWARD_STATES = (SagaState.STARTED, SagaState.PENDING)
_COMPENSATING = (SagaState.COMPENSATING,)
_FAILED = (SagaState.FAILED,)

_STAGE_LABELS = {"step": "", "parallel": "side by side", "one_of": "one of"}
_STEP_CLASSES = {
    StepStatus.COMPLETED: "",
    StepStatus.FAILED: "bad lit",
    StepStatus.SKIPPED: "idle",
    "not reached": "idle",
}


@dataclass
class Node:
    """Is one box of the map: a step, a compensation or an end."""

    name: str
    css_classes: str = ""
    badges: list[str] = field(default_factory=list)
    """Each is HTML."""
    note: str = ""
    optional: bool = False


@dataclass(frozen=True)
class MapStage:
    label: str
    """Says how the branches relate. It is empty for a single step."""
    branches: list[list[Node]]
    compensations: list[Node]


@dataclass(frozen=True)
class FlowMap:
    stages: list[MapStage]
    completed: Node
    rolled_back: Node

    @property
    def last_compensated_stage(self) -> int:
        """The number, from 1, of the last stage that has a compensation. The way back is drawn from there."""
        return max((number for number, stage in enumerate(self.stages, 1) if stage.compensations), default=0)


def type_map(definition: Definition, counts: SagaCounts, durations: Mapping[str, Durations]) -> FlowMap:
    """Lay out a saga type with the number of sagas at each step. Each number links to the list of those sagas."""

    def add_count(node: Node, style: str, label: str, states: tuple[str, ...], step_name: str = "") -> int:
        only_stuck = style == "stuck"
        count = counts.count(definition.name, states, step_name, stuck=only_stuck)
        if count:
            stuck = "true" if only_stuck else ""
            url = link("sagas", type=definition.name, state=",".join(states), step=step_name, stuck=stuck)
            node.badges.append(format_html('<a href="{}">{}</a>', url, badge(style, f"{count:,} {label}")))
        return count

    def node_with_counts(title: str, step_name: str, states: tuple[str, ...], waiting_style: str) -> Node:
        node = Node(title)
        add_count(node, waiting_style, "waiting", states, step_name)
        stuck_count = add_count(node, "stuck", "stuck", states, step_name)
        if stuck_count:
            node.css_classes = "warn lit"
        return node

    def step_node(step: Step) -> Node:
        node = node_with_counts(step.name, step.name, FORWARD_STATES, "waiting")
        add_count(node, "failed", "failed", _FAILED, step.name)
        node.note = _describe_durations(durations.get(step.name, Durations()))
        return node

    def compensation_node(step: Step) -> Node | None:
        node = node_with_counts(step.name, step.name, _COMPENSATING, "compensating")
        return node if node.badges or _has_compensation(step) else None

    completed = node_with_counts("Completed", NO_STEP, FORWARD_STATES, "waiting")
    add_count(completed, "completed", "", (SagaState.COMPLETED,))
    rolled_back = node_with_counts("Rolled back", NO_STEP, _COMPENSATING, "compensating")
    add_count(rolled_back, "failed", "", _FAILED)
    return FlowMap(_lay_out_stages(definition, step_node, compensation_node), completed, rolled_back)


def saga_map(definition: Definition, verdict: Verdict, blocked_steps: set[str]) -> FlowMap:
    """Lay out one saga's path. `blocked_steps` are the steps that have a dead letter which is not closed."""
    shape = verdict.shape
    spans = step_spans(definition, verdict.signals)
    durations = {step_name: ended - began for step_name, began, ended in spans if ended is not None}

    def flag_trouble(node: Node) -> Node:
        if verdict.stuck and node.name in shape.at:
            node.css_classes = "warn lit"
            node.badges.append(badge("stuck"))
        if node.name in blocked_steps:
            node.css_classes = "bad lit"
            node.badges.append(badge("dead_letter", "dead letter"))
        return node

    def step_node(step: Step) -> Node:
        status = _forward_status(step, verdict)
        node = Node(step.name, _STEP_CLASSES.get(status, "busy"), [badge(status)])
        lacks_its_event = "completed" in step.signals and step.slots["completed"] not in verdict.signals
        if status == StepStatus.COMPLETED and lacks_its_event:
            node.note = "implied"
        elif step.name in durations:
            node.note = describe_span(durations[step.name])
        # While its compensation is owed, the trouble is shown on that.
        return node if step.name in shape.owed else flag_trouble(node)

    def compensation_node(step: Step) -> Node | None:
        status = shape.steps[step.name]
        if step.name in shape.owed:
            label = "compensating" if status == StepStatus.COMPENSATING else "owed"
            return flag_trouble(Node(step.name, "undo lit", [badge(label)]))
        if status == StepStatus.COMPENSATED:
            return Node(step.name, "undo", [badge(status)])
        return Node(step.name, "idle") if _has_compensation(step) else None

    def end_node(title: str, state: SagaState, tone: str) -> Node:
        if verdict.state == state:
            return Node(title, f"{tone} lit", [badge(state, "reached")])
        return Node(title, "idle")

    return FlowMap(
        _lay_out_stages(definition, step_node, compensation_node),
        completed=end_node("Completed", SagaState.COMPLETED, "ok"),
        rolled_back=end_node("Rolled back", SagaState.FAILED, "undo"),
    )


def _forward_status(step: Step, verdict: Verdict) -> str:
    """Say how a step went on the way forward, whether or not it was compensated later."""
    shape = verdict.shape
    status = shape.steps[step.name]
    if status in (StepStatus.COMPENSATING, StepStatus.COMPENSATED):
        if step.name in shape.completed:
            return StepStatus.COMPLETED
        return StepStatus.FAILED if step.slots["failed"] in verdict.signals else "no answer"
    if status == StepStatus.PENDING:
        saga_is_open = verdict.deadline is not None
        return "waiting" if saga_is_open and step.name in shape.waiting else "not reached"
    return status


def _describe_durations(durations: Durations) -> str:
    if durations.p50 is None or durations.p95 is None:
        return "not timed"
    return f"p50 {describe_span(durations.p50)} · p95 {describe_span(durations.p95)}"


def _has_compensation(step: Step) -> bool:
    return "compensating" in step.signals or "compensated" in step.signals


def _lay_out_stages(
    definition: Definition, step_node: Callable[[Step], Node], compensation_node: Callable[[Step], Node | None]
) -> list[MapStage]:
    def forward_node(step: Step) -> Node:
        node = step_node(step)
        node.optional = step.optional
        return node

    return [
        MapStage(
            label=_STAGE_LABELS[stage.kind],
            branches=[[forward_node(step) for step in branch] for branch in stage.branches],
            compensations=[node for node in map(compensation_node, stage.steps) if node],
        )
        for stage in definition.stages
    ]

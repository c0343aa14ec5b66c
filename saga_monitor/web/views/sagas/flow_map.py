"""Lays out a definition's steps as a map, which shows either a saga type's counts or one saga's path.

`sagas/parts/map.html` draws it: the steps run forward in one row, and their compensations run back beneath them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from django.utils.html import format_html

from saga_monitor.domain.definition import COMPENSATION_SIGNALS, Definition, Step
from saga_monitor.domain.durations import step_spans
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import describe_span
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.services.sagas.statistics import Durations
from saga_monitor.web.rendering.badges import badge
from saga_monitor.web.rendering.links import link
from saga_monitor.web.rendering.text import first_line
from saga_monitor.web.views.sagas.progress import Forward, Progress, Undo
from saga_monitor.web.views.sagas.story import Situation

FORWARD_STATES = (SagaState.STARTED, SagaState.PENDING)
_COMPENSATING = (SagaState.COMPENSATING,)

_STAGE_LABELS = {"step": "", "parallel": "side by side", "one_of": "one of"}
_STEP_CLASSES = {
    Forward.COMPLETED: "",
    Forward.FAILED: "bad lit",
    Forward.SKIPPED: "idle",
    Forward.NOT_REACHED: "idle",
}
_UNDO_CLASSES = {Undo.FAILED: "bad lit", Undo.COMPENSATED: "undo"}


@dataclass
class Node:
    """Is one box of the map: a step, a compensation or an end."""

    name: str
    css_classes: str = ""
    badges: list[str] = field(default_factory=list)
    """Each is HTML."""
    note: str = ""
    share: str = ""
    """How many of its items are done."""
    error: str = ""
    tags: list[str] = field(default_factory=list)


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


@dataclass(frozen=True)
class RangeFigures:
    """What a type's map shows of the chosen range of time."""

    since: str = ""
    """The range's beginning, as links give it."""
    durations: Mapping[str, Durations] = field(default_factory=dict)
    failures: Mapping[str, int] = field(default_factory=dict)
    """The rollbacks that are put down to each step."""
    outcomes: Mapping[str, int] = field(default_factory=dict)


def type_map(definition: Definition, counts: SagaCounts, figures: RangeFigures) -> FlowMap:
    """Lay out a saga type with the number of sagas at each step. Each number links to the list of those sagas."""

    def add_badge(node: Node, style: str, label: str, count: int, **filters: str) -> None:
        if count:
            url = link("sagas", type=definition.name, **filters)
            text = badge(style, f"{count:,} {label}")
            node.badges.append(format_html('<a data-counts="{}" href="{}">{}</a>', count, url, text))

    def add_count(node: Node, style: str, label: str, states: tuple[str, ...], step_name: str) -> int:
        only_stuck = style == "stuck"
        count = counts.count(definition.name, states, step_name, stuck=only_stuck)
        add_badge(node, style, label, count, state=",".join(states), step=step_name, stuck="true" if only_stuck else "")
        return count

    def add_outcome(node: Node, outcome: SagaState) -> None:
        add_badge(node, outcome, "", figures.outcomes.get(outcome, 0), outcome=outcome, since=figures.since)

    def node_with_counts(title: str, step_name: str, states: tuple[str, ...], waiting_style: str) -> Node:
        node = Node(title)
        add_count(node, waiting_style, "waiting", states, step_name)
        stuck_count = add_count(node, "stuck", "stuck", states, step_name)
        if stuck_count:
            node.css_classes = "warn lit"
        return node

    def step_node(step: Step) -> Node:
        node = node_with_counts(step.name, step.name, FORWARD_STATES, "waiting")
        failed = figures.failures.get(step.name, 0)
        add_badge(node, "failed", "failed", failed, failed_step=step.name, since=figures.since)
        node.note = _describe_durations(figures.durations.get(step.name, Durations()))
        return node

    def compensation_node(step: Step) -> Node | None:
        node = node_with_counts(step.name, step.name, _COMPENSATING, "compensating")
        return node if node.badges or _has_compensation(step) else None

    completed = node_with_counts("Completed", NO_STEP, FORWARD_STATES, "waiting")
    add_outcome(completed, SagaState.COMPLETED)
    rolled_back = node_with_counts("Rolled back", NO_STEP, _COMPENSATING, "compensating")
    add_outcome(rolled_back, SagaState.FAILED)
    return FlowMap(_lay_out_stages(definition, step_node, compensation_node), completed, rolled_back)


def saga_map(situation: Situation) -> FlowMap:
    """Lay out one saga's path."""
    definition, verdict = situation.definition, situation.verdict
    shape = verdict.shape
    spans = step_spans(definition, verdict.signals)
    durations = {step_name: ended - began for step_name, began, ended in spans if ended is not None}

    def flag_trouble(node: Node, *, undoing: bool) -> Node:
        # While a step's compensation is owed, that is what the saga waits for.
        if verdict.stuck and node.name in shape.at and undoing == (node.name in shape.owed):
            node.css_classes = "bad lit" if node.css_classes == "bad lit" else "warn lit"
            node.badges.append(badge("stuck"))
        if situation.blockage.blocks(node.name, undoing=undoing):
            node.css_classes = "bad lit"
            node.badges.append(badge("dead_letter", "dead letter"))
        return node

    def step_node(step: Step) -> Node:
        progress = situation.progress[step.name]
        node = Node(step.name, _STEP_CLASSES.get(progress.forward, "busy"), [badge(progress.forward)])
        notes = [situation.describe_tries(step.name)]
        if progress.implied:
            notes.append("partly implied" if _is_partly_implied(progress) else "implied")
        elif step.name in durations and not step.retriable:
            notes.append(describe_span(durations[step.name]))
        node.note = " · ".join(filter(None, notes))
        if progress.items:
            refused = len(progress.going(Forward.FAILED))
            node.share = f"{progress.completed_share} completed" + (f", {refused:,} failed" if refused else "")
        if progress.forward == Forward.NEXT_TRY and progress.undo is None:
            node.error = first_line(situation.error_of(step.name, "failed"))
        return flag_trouble(node, undoing=False)

    def compensation_node(step: Step) -> Node | None:
        progress = situation.progress[step.name]
        if progress.undo is None:
            node = Node(step.name, "idle")
            if step.retriable and not progress.signals.keys().isdisjoint(COMPENSATION_SIGNALS):
                node.note = "undone after an earlier try"
            return flag_trouble(node, undoing=True) if _has_compensation(step) else None
        node = Node(step.name, _UNDO_CLASSES.get(progress.undo, "undo lit"), [badge(progress.undo)])
        if progress.undo == Undo.FAILED:
            node.badges = [badge(progress.undo, "failed, still owed")]
            node.error = first_line(situation.error_of(step.name, "compensation_failed"))
        if progress.items:
            node.share = f"{progress.undone_share} undone"
        return flag_trouble(node, undoing=True)

    def end_node(title: str, state: SagaState, tone: str) -> Node:
        if verdict.state != state:
            return Node(title, "idle")
        if situation.mixes_sagas:
            return Node(title, "warn lit", [badge("uncertain")])
        return Node(title, f"{tone} lit", [badge(state, "reached")])

    return FlowMap(
        _lay_out_stages(definition, step_node, compensation_node),
        completed=end_node("Completed", SagaState.COMPLETED, "ok"),
        rolled_back=end_node("Rolled back", SagaState.FAILED, "undo"),
    )


def step_tags(step: Step) -> list[str]:
    """Name what sets a step apart from one that runs once in every saga."""
    tags = {"optional": step.optional, "each item": bool(step.each), "retriable": step.retriable}
    return [tag for tag, applies in tags.items() if applies]


def _is_partly_implied(progress: Progress) -> bool:
    return not all(item.implied for item in progress.items.values())


def _describe_durations(durations: Durations) -> str:
    if durations.p50 is None or durations.p95 is None:
        return "not timed"
    return f"p50 {describe_span(durations.p50)} · p95 {describe_span(durations.p95)}"


def _has_compensation(step: Step) -> bool:
    return not step.signals.keys().isdisjoint(COMPENSATION_SIGNALS)


def _lay_out_stages(
    definition: Definition, step_node: Callable[[Step], Node], compensation_node: Callable[[Step], Node | None]
) -> list[MapStage]:
    def forward_node(step: Step) -> Node:
        node = step_node(step)
        node.tags = step_tags(step)
        return node

    return [
        MapStage(
            label=_STAGE_LABELS[stage.kind],
            branches=[[forward_node(step) for step in branch] for branch in stage.branches],
            compensations=[node for node in map(compensation_node, stage.steps) if node],
        )
        for stage in definition.stages
    ]

"""Lays out a draft as a flow map, with what each step reads and what became of the sample's sagas there."""

from saga_monitor.discovery.previews import DraftPreview
from saga_monitor.domain.definition import COMPENSATION_SIGNALS, Definition, Step
from saga_monitor.domain.states import SagaState, StepStatus
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.web.rendering.badges import badge
from saga_monitor.web.rendering.text import join_names
from saga_monitor.web.views.sagas.flow_map import FlowMap, RangeFigures, type_map

_FORWARD = (StepStatus.COMPLETED, StepStatus.EXECUTING, StepStatus.FAILED)
_BACKWARD = (StepStatus.COMPENSATING, StepStatus.COMPENSATED)


def draft_map(definition: Definition, draft: DraftPreview) -> FlowMap:
    """Return the map of a saga type, with the sample's counts in place of the store's. A step in doubt stands out."""
    flow_map = type_map(definition, SagaCounts(), RangeFigures())
    in_doubt = {doubt.step for doubt in (*draft.signs, *draft.unsure)}
    for stage in flow_map.stages:
        for node in (node for branch in stage.branches for node in branch):
            node.note = _topics(definition.steps[node.name], undoing=False)
            node.badges = _counts(draft.statuses[node.name], _FORWARD)
            node.css_classes = "warn" if node.name in in_doubt else ""
            if node.name in in_doubt:
                node.badges.append(badge("uncertain", "in doubt"))
        for node in stage.compensations:
            node.note = _topics(definition.steps[node.name], undoing=True)
            node.badges = _counts(draft.statuses[node.name], _BACKWARD)
    flow_map.completed.badges = _counts(draft.states, (SagaState.COMPLETED,))
    flow_map.rolled_back.badges = _counts(draft.states, (SagaState.FAILED,))
    return flow_map


def _topics(step: Step, *, undoing: bool) -> str:
    signals = [signal for signal in step.signals if (signal in COMPENSATION_SIGNALS) == undoing]
    return join_names(list(dict.fromkeys(match.topic for signal in signals for match in step.signals[signal])))


def _counts(counts: dict[str, int], states: tuple[str, ...]) -> list[str]:
    return [badge(state, f"{counts[state]:,} {state}") for state in states if counts.get(state)]

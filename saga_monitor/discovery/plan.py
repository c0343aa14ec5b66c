"""The steps that were found for one saga type."""

from dataclasses import dataclass, field

from saga_monitor.discovery.traces import Move, Trace
from saga_monitor.domain.definition import Signal, StageKind


@dataclass(eq=False)
class StepPlan:
    signals: dict[Signal, list[Move]]
    optional: bool = False
    doubts: list[str] = field(default_factory=list)

    def moves(self, *signals: Signal) -> list[Move]:
        return [move for signal in signals for move in self.signals.get(signal, ())]

    @property
    def forward(self) -> list[Move]:
        return self.moves("started", "completed")

    def shows(self, trace: Trace, *signals: Signal) -> bool:
        return any(move in trace for move in self.moves(*signals))


@dataclass(eq=False)
class StagePlan:
    kind: StageKind
    branches: list[list[StepPlan]]

    @property
    def steps(self) -> list[StepPlan]:
        return [step for branch in self.branches for step in branch]


@dataclass
class Plan:
    stages: list[StagePlan]
    completed: list[Move] = field(default_factory=list)
    failed: list[Move] = field(default_factory=list)
    also: list[Move] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def steps(self) -> list[StepPlan]:
        return [step for stage in self.stages for step in stage.steps]

    def reach(self, trace: Trace) -> int:
        """The last stage that the saga went forward to, or -1."""
        shown = (
            number
            for number, stage in enumerate(self.stages)
            if any(step.shows(trace, "started", "completed") for step in stage.steps)
        )
        return max(shown, default=-1)

    def others(self, step: StepPlan) -> list[Move]:
        return [move for other in self.steps if other is not step for move in other.forward]

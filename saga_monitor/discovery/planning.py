"""From one saga type's log to its plan, stage by stage."""

from saga_monitor.discovery import words
from saga_monitor.discovery.failures import failures_of, place_failures
from saga_monitor.discovery.forward import ForwardSteps
from saga_monitor.discovery.happy_path import Outcomes, outcomes_of
from saga_monitor.discovery.marks import Marks
from saga_monitor.discovery.plan import Plan
from saga_monitor.discovery.rollback import Rollback
from saga_monitor.discovery.traces import Log, Move


def plan_of(log: Log) -> tuple[Plan, Log]:
    """The plan, and the log with the moves that the plan speaks of."""
    outcomes = outcomes_of(log)
    if variants := _variants(log, outcomes):
        log = log.merged(variants)
        outcomes = outcomes_of(log)
    marks = Marks(log)
    failures = failures_of(log, outcomes, marks)
    plan = Plan(ForwardSteps(log, outcomes, marks, failures).stages(), also=list(outcomes.asides))
    if all(step.optional for step in plan.steps):
        plan.steps[0].optional = False
    place_failures(plan, log, marks, failures)
    _lift_ending(plan)
    Rollback(plan, log, marks, [move for move in outcomes.backward if move not in failures], failures).place()
    _settle_nameless_undoing(plan)
    _drop_foreign_endings(plan)
    if outcomes.doubtful:
        plan.doubts.append(
            "Another way through these sagas looked nearly as much like success. Check the steps' order."
        )
    if not outcomes.backward:
        plan.doubts.append("No saga in the sample failed, so `failed` and `compensated` are missing. Add them.")
    return plan, log


def _variants(log: Log, outcomes: Outcomes) -> list[list[Move]]:
    """Kinds that were told apart by a mere detail: no saga has two of them, and they play one part."""
    failures = failures_of(log, outcomes, Marks(log))
    parts = (set(outcomes.forward), set(outcomes.backward).difference(failures))
    return [family for family in log.alternatives() if any(part.issuperset(family) for part in parts)]


def _lift_ending(plan: Plan) -> None:
    """A last step that nobody asks for and that cannot fail is the services' word that the saga ended well."""
    last = plan.steps[-1]
    if len(plan.stages) < 3 or plan.stages[-1].kind != "step" or last.optional or list(last.signals) != ["completed"]:
        return
    move = last.forward[0]
    first = plan.steps[0].forward[0]
    back_home = move.topic == first.topic and any(other.topic != move.topic for other in plan.others(last))
    announced = words.ENDING.fits(move.names[-1]) or back_home or "started" in plan.steps[-2].signals
    if announced and not all(step.optional for step in plan.steps[:-1]):
        plan.completed = plan.stages.pop().steps[0].forward


def _settle_nameless_undoing(plan: Plan) -> None:
    """Where the reply to an undo is also the reply to a command, it must not pass for the failed step's success."""
    successes = {move.kinds[0] for step in plan.steps for move in step.moves("completed")}
    echoed = [step for step in plan.steps if any(move.kinds[0] in successes for move in step.moves("compensated"))]
    for step in echoed:
        if "started" in step.signals:
            step.signals["started"] += step.moves("compensating")
            step.doubts.append("Its undo gets the same reply as its command, so it is under `started` too.")
    if len(echoed) == 1:
        del echoed[0].signals["compensated"]


def _drop_foreign_endings(plan: Plan) -> None:
    """An ending that other saga types share would make a saga of this type out of each of theirs."""
    for endings in (plan.completed, plan.failed):
        if any(kind.foreign for move in endings for kind in move.kinds):
            plan.also += endings
            endings.clear()

"""Finds the moves that say that a step failed, and gives each to its step."""

from collections import Counter

from saga_monitor.discovery import words
from saga_monitor.discovery.happy_path import Outcomes
from saga_monitor.discovery.marks import STRONG, Marks
from saga_monitor.discovery.plan import Plan, StagePlan, StepPlan
from saga_monitor.discovery.sightings import share
from saga_monitor.discovery.traces import Log, Move, Trace


def failures_of(log: Log, outcomes: Outcomes) -> list[Move]:
    """A failure opens its rollback. Only a failure beside it, in a parallel step, can come earlier."""
    backward = set(outcomes.backward)
    opening = {
        move: share(backward.isdisjoint(trace.before(move)) for trace in log.having[move]) for move in outcomes.backward
    }
    found = []
    for move in outcomes.backward:
        said = words.FAILURE.fits(*move.names)
        if move.answers or (move.sounds_undoing and not said):
            continue
        earlier = {other for trace in log.having[move] for other in trace.before(move) if other in backward}
        # Such a failure rules out one forward move, though sagas with it go on to make others.
        beside = any(other not in backward and other not in trace.before(move) for trace in log.having[move] for other in trace.moves if other is not move)
        rivals = all(opening[other] > 0.4 and not log.precedes(other, move) for other in earlier)
        if opening[move] > 0.9 or (opening[move] >= 0.4 and (rivals or (beside and _is_refusal(log, move, outcomes)))):
            found.append(move)
    return found


def _is_refusal(log: Log, move: Move, outcomes: Outcomes) -> bool:
    """No other failure is needed to explain it."""
    return not any(log.implies(move, other) > 0.6 for other in outcomes.backward if log.precedes(other, move))


def place_failures(plan: Plan, log: Log, marks: Marks, failures: list[Move]) -> None:
    for failure in failures:
        votes = Counter(_failed_step(plan, log, marks, failure, trace) for trace in log.having[failure][:200])
        steps = [step for step, count in votes.most_common() if count >= 0.1 * votes.total()] or list(votes)
        commanded = [step for step in plan.steps if "started" in step.signals]
        if steps[0] is None:
            plan.stages.append(StagePlan("step", [[StepPlan({"failed": [failure]}, optional=True)]]))
            plan.steps[-1].doubts.append("Only this step's failure was seen. If it announces success, add `completed`.")
        elif len(steps) > 1 and not all(step in commanded for step in steps):
            plan.failed.append(failure)
        else:
            # A refusal that names no step may come for any step whose success names none.
            nameless = [step for step in commanded if step.signals["completed"][0].answers]
            named = any(marks.affinity(failure, step.forward, plan.others(step)) >= STRONG for step in nameless)
            spread = nameless if steps[0] in nameless and not named else []
            for step in dict.fromkeys([*steps, *spread]):
                if step:
                    step.signals.setdefault("failed", []).append(failure)


def _failed_step(plan: Plan, log: Log, marks: Marks, failure: Move, trace: Trace) -> StepPlan | None:
    so_far = Trace({move: trace.moves[move] for move in trace.before(failure)}, set(), False)
    due: list[StepPlan] = []
    for stage in plan.stages[max(plan.reach(so_far), 0) :]:
        taken = [branch for branch in stage.branches if branch[0].shows(so_far, "started", "completed")]
        branches = taken if stage.kind == "one_of" and taken else stage.branches
        heads = [step for branch in branches for step in [s for s in branch if not s.shows(so_far, "completed")][:1]]
        due += [step for step in heads if step.forward]
        if any(not step.optional or step.shows(so_far, "started") for step in heads):
            break

    def fit(step: StepPlan) -> float:
        also_succeeded = log.implies(failure, step.signals["completed"][0])
        unasked = "started" in step.signals and not step.shows(so_far, "started")
        affinity = marks.affinity(failure, step.forward, plan.others(step))
        return affinity - 8 * also_succeeded - 3 * unasked - 0.3 * step.optional - 0.2 * ("failed" in step.signals)

    return max(due, key=fit, default=None)

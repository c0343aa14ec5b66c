"""Finds the moves that say that a step failed, and gives each to its step."""

from collections import Counter
from itertools import pairwise

from saga_monitor.discovery import words
from saga_monitor.discovery.details import waits_before
from saga_monitor.discovery.happy_path import Outcomes
from saga_monitor.discovery.marks import STRONG, Marks
from saga_monitor.discovery.plan import Plan, StagePlan, StepPlan
from saga_monitor.discovery.sightings import share
from saga_monitor.discovery.traces import Log, Move, Trace
from saga_monitor.domain.times import SECOND


def failures_of(log: Log, outcomes: Outcomes, marks: Marks) -> list[Move]:
    """A failure opens its rollback, unless one beside it or a timeout came first."""
    backward = [move for move in outcomes.backward if not move.answers]
    openers = {
        move: [
            next((other for other in trace.before(move) if other in backward and other not in trace.retried), move)
            for trace in log.having[move]
        ]
        for move in backward
    }
    opening = {move: share(opener is move for opener in found) for move, found in openers.items()}
    given_up = [move for move in backward if opening[move] and _follows_a_timeout(log, move, outcomes)]
    possible = [
        move for move in backward if words.FAILURE.fits(*move.names) or not (move.sounds_undoing or move in given_up)
    ]
    sure = [move for move in possible if opening[move] > 0.9]

    def is_failure(move: Move) -> bool:
        causes = [other for other in openers[move] if other is not move and other not in given_up]
        if opening[move] >= 0.3 and not any(log.precedes(other, move) and causes.count(other) > 2 for other in causes):
            return True
        alike = words.FAILURE.fits(*move.names) or any(_likeness(move, other) == 1 for other in sure)
        return alike and not move.sounds_undoing and _rules_out_its_kin(log, move, outcomes.forward, marks)

    return [move for move in possible if move in sure or is_failure(move)]


def _likeness(one: Move, other: Move) -> float:
    fields = set(one.sightings[0].fields), set(other.sightings[0].fields)
    return len(fields[0] & fields[1]) / max(1, len(fields[0] | fields[1]))


def _follows_a_timeout(log: Log, move: Move, outcomes: Outcomes) -> bool:
    """It opens rollbacks after a long silence, and is no reply: an orchestrator gave up on a step, and undoes."""
    usual = waits_before(log, outcomes.forward)
    opened = [trace for trace in log.having[move] if set() < set(trace.before(move)) <= set(outcomes.forward)]
    waits = waits_before(Log(opened), [move])
    if not usual or not waits or move.sounds_failed or waits[0] < max(SECOND, 20 * usual[len(usual) // 4]):
        return False
    last = opened[0].before(move)[-1]
    replies = outcomes.forward[outcomes.forward.index(last) + 1 :][:1]
    also_after_others = len(opened) < len(log.having[move])
    return also_after_others or any(_likeness(move, last) > _likeness(move, reply) for reply in replies)


def _rules_out_its_kin(log: Log, move: Move, forward: list[Move], marks: Marks) -> bool:
    """It speaks of one step, and no saga has both it and that step's success."""
    return any(
        not log.together(move, success)
        and (log.implies(move, command) > 0.9 or not log.precedes(command, success))
        and marks.affinity(move, [success], (other for other in forward if other not in (command, success))) >= STRONG
        for command, success in pairwise(forward)
    )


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

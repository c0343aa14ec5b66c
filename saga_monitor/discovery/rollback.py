"""Gives each move of a rollback to the step that it undoes: the one whose success it depends on."""

from saga_monitor.discovery import words
from saga_monitor.discovery.marks import STRONG, Marks
from saga_monitor.discovery.plan import Plan, StepPlan
from saga_monitor.discovery.sightings import grouped, share
from saga_monitor.discovery.traces import Log, Move, Trace


class Rollback:
    def __init__(self, plan: Plan, log: Log, marks: Marks, moves: list[Move], failures: list[Move]) -> None:
        self._plan, self._log, self._marks, self._moves = plan, log, marks, moves
        rollbacks = [trace for trace in log.traces if self._rolls_back(trace, failures)]
        # A dead letter excuses whatever is missing from its saga.
        unhindered = (trace for trace in rollbacks if not trace.dead_lettered)
        self._causes = list(grouped(unhindered, lambda trace: self._cause(trace, failures)).values())
        self._done = {trace: self._completed_steps(trace) for trace in rollbacks}
        self._undoing: dict[StepPlan, list[Move]] = {step: [] for step in plan.steps}

    def place(self) -> None:
        free = [move for move in self._moves if not move.answers]
        homes = {move: self._possible_steps(move) for move in free}
        if ending := next((move for move in reversed(free) if self._is_ending(move, homes)), None):
            self._plan.failed.append(ending)
            free.remove(ending)
        liked = [(self._affinity(move, step), move, step) for move in free for step in homes[move]]
        for affinity, move, step in sorted(
            liked, key=lambda each: (each[0] < STRONG, -len(self._log.having[each[1]]), -each[0])
        ):
            if move in free and affinity >= 1 and self._has_room(step, move, spare=affinity >= STRONG):
                self._undoing[step].append(move)
                free.remove(move)
        for move in sorted(free, key=lambda move: len(homes[move])):
            self._place_by_order(move, homes[move], waiting=sum(homes[other] == homes[move] for other in free))
            free.remove(move)
        for step, moves in self._undoing.items():
            self._declare(step, self._log.ordered(moves))

    def _rolls_back(self, trace: Trace, failures: list[Move]) -> bool:
        return any(move in self._moves or (move in failures and move not in trace.retried) for move in trace.moves)

    def _cause(self, trace: Trace, failures: list[Move]) -> tuple[Move | None, int]:
        lasting = (move for move in trace.moves if move in failures and move not in trace.retried)
        return next(lasting, None), self._plan.reach(trace)

    def _completed_steps(self, trace: Trace) -> set[StepPlan]:
        """Those that had completed by the time of the rollback's last move."""
        order = list(trace.moves)
        end = max((place for place, move in enumerate(order) if move in self._moves), default=len(order))
        so_far = Trace({move: trace.moves[move] for move in order[:end]}, set(), False)
        passed = self._plan.stages[: max(self._plan.reach(so_far), 0)]
        implied = {step for stage in passed if stage.kind != "one_of" for step in stage.steps if not step.optional}
        return implied | {step for step in self._plan.steps if step.shows(so_far, "completed")}

    def _affinity(self, move: Move, step: StepPlan) -> float:
        return self._marks.affinity(move, step.moves("started", "completed"), self._plan.others(step))

    def _possible_steps(self, move: Move) -> list[StepPlan]:
        """The steps that had run wherever the move is seen, and whose success calls for it. The last comes first."""
        first = self._plan.steps[0]
        # Services mark what began the saga as failed. Any other such word is an undoing that went wrong.
        steps = [first] if words.FAILURE.fits(*move.names) else self._plan.steps
        return [step for step in reversed(steps) if self._may_undo(move, step)]

    def _may_undo(self, move: Move, step: StepPlan) -> bool:
        traces = self._log.having[move]
        stage = next(number for number, stage in enumerate(self._plan.stages) if step in stage.steps)
        beside = self._plan.stages[stage].kind == "parallel"
        if self._affinity(move, step) >= STRONG and (beside or "started" in step.signals):
            # An undo may overtake its command, or be sent for a step that never answered.
            return share(self._plan.reach(trace) >= stage - beside for trace in traces) > 0.9
        ran = share(
            step in self._done[trace] or (step.shows(trace, "started") and not step.shows(trace, "failed"))
            for trace in traces
        )
        return ran > 0.9 and not self._is_spared(move, step)

    def _is_spared(self, move: Move, step: StepPlan) -> bool:
        """Rollbacks of some cause regularly do without the move, though the step had completed."""
        owing = [[trace for trace in traces if step in self._done[trace]] for traces in self._causes]
        total = sum(map(len, owing))
        never = sum(len(traces) for traces in owing if not any(move in trace for trace in traces))
        rare = total > 3 and share(move in trace for traces in owing for trace in traces) < 0.3
        return rare or (never > 1 and never >= 0.3 * total)

    def _is_ending(self, move: Move, homes: dict[Move, list[StepPlan]]) -> bool:
        """The services' own word that the rollback is over: it comes last, whatever the cause, and undoes no step."""
        last = share(self._last_undoing(trace) is move for trace in self._log.having[move])
        answered = [
            traces for traces in self._causes if any(other in trace for trace in traces for other in self._moves)
        ]
        missed = sum(len(traces) for traces in answered if not any(move in trace for trace in traces))
        if last < 0.8 or missed > 0.25 * sum(map(len, answered)):
            return False
        if not homes[move]:
            return True
        if any(self._affinity(move, step) >= STRONG and "started" in step.signals for step in homes[move]):
            return False
        rivals = [other for other in homes if homes[other] and set(homes[other]) <= set(homes[move])]
        if all("started" in step.signals for step in homes[move]):
            return (
                move.sounds_failed
                or len(rivals) > 2 * len(homes[move])
                or (bool(self._plan.completed) and len(rivals) > 1)
            )
        return len(rivals) > sum(1 + ("started" in step.signals) for step in homes[move])

    def _last_undoing(self, trace: Trace) -> Move:
        return next(move for move in reversed(trace.moves) if move in self._moves)

    def _has_room(self, step: StepPlan, move: Move, *, spare: bool) -> bool:
        """A step takes one move, or a command and its reply."""
        taken = self._undoing[step]
        if len(taken) != 1:
            return not taken
        ordered = self._log.precedes(taken[0], move) or self._log.precedes(move, taken[0])
        return ordered and (spare or "started" in step.signals)

    def _place_by_order(self, move: Move, homes: list[StepPlan], waiting: int) -> None:
        """With nothing else to go by, steps are undone last first."""
        empty = [step for step in homes if not self._undoing[step]]
        halves = [step for step in homes if self._undoing[step] and self._has_room(step, move, spare=not empty)]
        choices = [*halves, *empty] if waiting > len(empty) else [*empty, *halves]
        if not choices:
            self._plan.also.append(move)
            return
        self._undoing[choices[0]].append(move)
        if len(choices) > 1:
            choices[0].doubts.append("Only the order of records says that its undoing belongs to this step.")

    def _declare(self, step: StepPlan, moves: list[Move]) -> None:
        replies = [move for move in self._moves if move.answers and move.answers in moves]
        if len(moves) == 2 or replies:
            step.signals["compensating"], step.signals["compensated"] = moves[:1], moves[1:] or replies[:1]
        elif moves:
            name = moves[0].names[-1]
            commanded = words.COMMAND.fits(*moves[0].names) or ("started" in step.signals and not words.PAST.fits(name))
            step.signals["compensating" if commanded else "compensated"] = moves

"""Assigns each compensation to the step that it undoes, which is the step whose success it depends on."""

from math import comb

from saga_monitor.discovery import keywords
from saga_monitor.discovery.event_log import Activity, EventLog, Trace, variants_of
from saga_monitor.discovery.process_model import ProcessModel, StepModel
from saga_monitor.discovery.similarity import STRONG_AFFINITY, Similarity
from saga_monitor.discovery.stats import MAJORITY, NEARLY_ALWAYS, fraction, group_by

CandidateSteps = dict[Activity, list[StepModel]]
"""The steps that each activity may compensate, the last step first."""

# A shared id or word is enough to assign a compensation. Shared fields are not.
_MIN_AFFINITY = 1
# An activity does not compensate a step if it is in fewer than this many of the rollbacks that owe that step a
# compensation, given enough of them to tell.
_MIN_PRESENCE = 0.3
_MIN_ROLLBACKS = 4
# Nor does it if this many of those rollbacks have a cause after which it never comes.
_MAX_NEVER_SHARE = 0.3
# An outage explains its absence if chance would put the rollbacks that lack it side by side less often than this.
_MAX_CHANCE_OF_OUTAGE = 0.1
# A rollback's ending comes last in this many of its traces, and few rollbacks have a cause after which it never comes.
_ENDING_LAST_SHARE = 0.8
_ENDING_MAX_NEVER_SHARE = 0.25
# A step's compensation is at most a command and its reply.
_COMMAND_AND_REPLY = 2


class CompensationAssigner:
    """Adds the `compensating` and `compensated` signals to a model's steps, and the rollback's ending to the model."""

    def __init__(
        self,
        model: ProcessModel,
        log: EventLog,
        similarity: Similarity,
        compensations: list[Activity],
        failures: list[Activity],
    ) -> None:
        self._model = model
        self._log = log
        self._similarity = similarity
        self._compensations = compensations
        self._failures = failures
        rollbacks = [trace for trace in log.traces if self._rolls_back(trace)]
        # A dead letter excuses whatever is missing from its saga.
        unblocked = (trace for trace in rollbacks if not trace.dead_lettered)
        self._rollbacks_by_cause = list(group_by(unblocked, self._cause).values())
        self._completed = {trace: self._completed_steps(trace) for trace in rollbacks}
        self._assigned: dict[StepModel, list[Activity]] = {step: [] for step in model.steps}

    def assign(self) -> None:
        """Set the endings apart, assign what resembles a step, and assign the rest by its order."""
        unassigned = [activity for activity in self._compensations if not activity.reply_to]
        candidates = {activity: self._candidate_steps(activity) for activity in unassigned}
        endings = self._find_endings(unassigned, candidates)
        self._model.failed += endings
        unassigned = [activity for activity in unassigned if activity not in endings]
        unassigned = self._assign_by_affinity(unassigned, candidates)
        unassigned = self._assign_by_partner(unassigned)
        for activity in sorted(unassigned, key=lambda activity: len(candidates[activity])):
            competitors = sum(candidates[other] == candidates[activity] for other in unassigned)
            self._assign_by_order(activity, candidates[activity], competitors)
            unassigned.remove(activity)
        for step, activities in self._assigned.items():
            self._set_signals(step, self._log.ordered(activities))
        self._end_every_rollback()

    def _lasting_failure(self, trace: Trace) -> Activity | None:
        """Return the trace's first failure that was not retried or overcome, and is not going to be."""
        passing = {
            failure
            for step in self._model.steps
            if step.retriable or step.finished_in(trace)
            for failure in step.activities("failed")
            if not any(failure in other.activities("failed") for other in self._model.steps if other is not step)
        }
        failures = (activity for activity in trace.activities if activity in self._failures)
        return next((failure for failure in failures if failure not in trace.retried and failure not in passing), None)

    def _rolls_back(self, trace: Trace) -> bool:
        return any(activity in trace for activity in self._compensations) or self._lasting_failure(trace) is not None

    def _cause(self, trace: Trace) -> tuple[Activity | None, int]:
        """Describe why a saga rolled back, by its failure and by how far it had come."""
        return self._lasting_failure(trace), self._model.furthest_stage(trace)

    def _last_compensation(self, trace: Trace) -> Activity | None:
        return next((activity for activity in reversed(trace.activities) if activity in self._compensations), None)

    def _completed_steps(self, trace: Trace) -> set[StepModel]:
        """Return the steps that had completed by the time of the rollback's last compensation."""
        last = self._last_compensation(trace)
        so_far = trace.until(last) if last else trace
        passed = self._model.stages[: max(self._model.furthest_stage(so_far), 0)]
        implied = {step for stage in passed if stage.kind != "one_of" for step in stage.steps if not step.optional}
        return implied | {step for step in self._model.steps if step.seen_in(so_far, "completed")}

    def _affinity(self, activity: Activity, step: StepModel) -> float:
        return self._similarity.affinity(activity, step.forward, self._model.forward_except(step))

    def _candidate_steps(self, activity: Activity) -> list[StepModel]:
        # Services mark what began the saga as failed. Other steps need a name of their own in such an activity.
        steps = [
            step
            for step in self._model.steps
            if not activity.named_like_failure or step is self._model.steps[0] or self._is_routine(activity, step)
        ]
        steps = [step for step in reversed(steps) if self._may_compensate(activity, step)]
        # What comes for each item undoes a step that does.
        for_items = [step for step in steps if any(forward.item_path for forward in step.forward)]
        return for_items if activity.item_path and for_items else steps

    def _is_routine(self, activity: Activity, step: StepModel) -> bool:
        """Tell whether the activity resembles the step, and most rollbacks that got as far have it."""
        rollbacks = (trace for traces in self._rollbacks_by_cause for trace in traces if step.reached_in(trace))
        is_usual = fraction(activity in trace for trace in rollbacks) > MAJORITY
        return is_usual and self._affinity(activity, step) >= _MIN_AFFINITY

    def _resembled_step(self, activity: Activity) -> StepModel | None:
        """Return the step that the activity is named to undo, as `payment.refund` undoes `payment.taken`."""
        step = max(self._model.steps, key=lambda step: self._affinity(activity, step))
        is_clear = activity.named_like_compensation and self._affinity(activity, step) >= _MIN_AFFINITY
        return step if is_clear else None

    def _may_compensate(self, activity: Activity, step: StepModel) -> bool:
        """Tell whether the step had run wherever the activity is seen, and its success calls for the activity."""
        traces = self._log.traces_with[activity]
        stage_index = next(index for index, stage in enumerate(self._model.stages) if step in stage.steps)
        is_parallel = self._model.stages[stage_index].kind == "parallel"
        if self._affinity(activity, step) >= STRONG_AFFINITY and (is_parallel or step.has_command):
            # A compensation may overtake its command, or be sent for a step that never answered.
            needed_stage = stage_index - 1 if is_parallel else stage_index
            got_there = fraction(self._model.furthest_stage(trace) >= needed_stage for trace in traces)
            return got_there > NEARLY_ALWAYS or len(self._model.steps) == 1
        had_run = fraction(
            step in self._completed[trace] or (step.seen_in(trace, "started") and not step.seen_in(trace, "failed"))
            for trace in traces
        )
        return had_run > NEARLY_ALWAYS and not self._is_often_missing(activity, step)

    def _is_often_missing(self, activity: Activity, step: StepModel) -> bool:
        """Tell whether rollbacks regularly do without the activity, though the step had completed.

        That does not count during an outage, or against an activity that is named to undo the step: then it is owed.
        """
        owing = [[trace for trace in traces if step in self._completed[trace]] for traces in self._rollbacks_by_cause]
        total = sum(map(len, owing))
        presence = fraction(activity in trace for traces in owing for trace in traces)
        if _is_missing_for_a_while(activity, [trace for traces in owing for trace in traces]):
            return False
        if self._resembled_step(activity) is step and not step.is_opening_of(self._model):
            return False
        if total >= _MIN_ROLLBACKS and presence < _MIN_PRESENCE and self._resembled_step(activity) is not step:
            return True
        never = _count_in_groups_without(activity, owing)
        return never > 1 and never >= _MAX_NEVER_SHARE * total

    def _find_endings(self, activities: list[Activity], candidates: CandidateSteps) -> list[Activity]:
        """Return the activities that report the end of a rollback.

        These are the verdicts that share a topic with the saga's own success, or else the last that undoes no step.
        """
        verdicts = [activity for activity in activities if self._is_verdict(activity)]
        last = next((activity for activity in reversed(activities) if self._is_ending(activity, candidates)), None)
        if last is None or last in verdicts:
            return verdicts
        return [last, *(verdict for verdict in verdicts if not self._log.together(verdict, last))]

    def _comes_last(self, activity: Activity) -> bool:
        traces = self._log.traces_with[activity]
        return fraction(self._last_compensation(trace) is activity for trace in traces) >= _ENDING_LAST_SHARE

    def _is_verdict(self, activity: Activity) -> bool:
        """Tell whether the activity comes last, on the topic of the saga's own success, where no step answers."""
        topics = {ending.topic for ending in self._model.completed}
        answers = (answer for step in self._model.steps[1:] for answer in step.activities("completed", "failed"))
        is_apart = activity.topic in topics - {answer.topic for answer in answers}
        return is_apart and not self._model.steps[0].has_command and self._comes_last(activity)

    def _end_every_rollback(self) -> None:
        """Add to the declared endings, so that the rollbacks of a cause that never gets one can end too.

        Such a rollback ends with its failure, once nothing is owed, or with its own last activity. An orchestrator
        that announces nearly all endings has more likely hung, so there the draft only says so.
        """
        endings = list(self._model.failed)
        unended = [
            traces
            for traces in self._rollbacks_by_cause
            if endings and not any(ending in trace for trace in traces for ending in endings)
        ]
        is_rare = sum(map(len, unended)) <= _ENDING_MAX_NEVER_SHARE * sum(map(len, self._rollbacks_by_cause))
        if is_rare and all(step.has_command for step in self._model.steps):
            if any(len(traces) > 1 for traces in unended):
                self._model.doubts.append("After one kind of failure `failed` never came. If that is meant, add it.")
            return
        for traces in unended:
            usual = max(variants_of(traces), key=len)[0]
            for closing in (usual.last, self._lasting_failure(usual)):
                if closing is None or closing.reply_to or any(self._log.together(closing, other) for other in endings):
                    continue
                if closing in self._model.also:
                    self._model.also.remove(closing)
                if closing not in self._model.failed and len(self._log.traces_with[closing]) > 1:
                    self._model.failed.append(closing)
                break

    def _is_ending(self, activity: Activity, candidates: CandidateSteps) -> bool:
        """Tell whether the activity reports the rollback's end: it is last, whatever the cause, and undoes no step."""
        compensated = [traces for traces in self._rollbacks_by_cause if any(map(self._last_compensation, traces))]
        never = _count_in_groups_without(activity, compensated)
        if not self._comes_last(activity) or never > _ENDING_MAX_NEVER_SHARE * sum(map(len, compensated)):
            return False
        steps = candidates[activity]
        if activity.item_path:
            return False
        if not steps:
            return True
        if any(self._affinity(activity, step) >= STRONG_AFFINITY and step.has_command for step in steps):
            return False
        if self._confirms_a_request(activity, candidates):
            return False
        # It is the ending if more activities compete for its steps than those have room for.
        competitors = sum(1 for others in candidates.values() if others and set(others) <= set(steps))
        room = sum(_COMMAND_AND_REPLY if step.has_command else 1 for step in steps)
        if competitors > room:
            return True
        # An orchestrator that reports success probably reports failure too.
        mirrors_success = bool(self._model.completed) and competitors > 1
        return all(step.has_command for step in steps) and (activity.looks_like_failure or mirrors_success)

    def _confirms_a_request(self, activity: Activity, candidates: CandidateSteps) -> bool:
        """Tell whether the activity answers the one before it, and both resemble a step after the first."""
        for request, steps in candidates.items():
            if self._answers(activity, request):
                alike = (step for step in steps if step in candidates[activity] and not step.is_opening_of(self._model))
                if any(
                    min(self._affinity(each, step) for each in (request, activity)) >= _MIN_AFFINITY for step in alike
                ):
                    return True
        return False

    def _answers(self, reply: Activity, request: Activity) -> bool:
        """Tell whether the reply nearly always comes right after the request, and most requests get it."""
        follows = fraction(trace.predecessor(reply) is request for trace in self._log.traces_with[reply])
        return follows > NEARLY_ALWAYS and self._log.implies(request, reply) > MAJORITY

    def _assign_by_partner(self, activities: list[Activity]) -> list[Activity]:
        """Give each commanded step that has half of a request and its reply the other half, and return the rest."""
        unassigned = list(activities)
        for step, assigned in self._assigned.items():
            if len(assigned) == 1 and step.has_command:
                partner = next((other for other in unassigned if self._is_partner(other, assigned[0], step)), None)
                if partner:
                    assigned.append(partner)
                    unassigned.remove(partner)
        return unassigned

    def _is_partner(self, activity: Activity, known: Activity, step: StepModel) -> bool:
        """Tell whether the activity asks for the known reply, or resembles the step and answers the known request."""
        if known.topic == step.signals["completed"][0].topic != activity.topic:
            return self._answers(known, activity)
        follows = all(trace.predecessor(activity) is known for trace in self._log.traces_with[activity])
        return follows and not activity.named_like_failure and self._affinity(activity, step) >= _MIN_AFFINITY

    def _has_room(self, step: StepModel, activity: Activity, *, allow_pair: bool) -> bool:
        """Tell whether the step can take the activity, as its only one or as the other half of a command and reply.

        A step that has no command of its own takes such a pair only with `allow_pair`.
        """
        assigned = self._assigned[step]
        if len(assigned) != 1:
            return not assigned
        in_fixed_order = self._log.precedes(assigned[0], activity) or self._log.precedes(activity, assigned[0])
        return in_fixed_order and (allow_pair or step.has_command)

    def _assign_by_affinity(self, activities: list[Activity], candidates: CandidateSteps) -> list[Activity]:
        """Assign activities to the steps that they resemble, strong and frequent ones first, and return the rest."""

        def priority(option: tuple[float, Activity, StepModel]) -> tuple[bool, int, float]:
            affinity, activity, _ = option
            return affinity < STRONG_AFFINITY, -len(self._log.traces_with[activity]), -affinity

        options = [
            (self._affinity(activity, step), activity, step) for activity in activities for step in candidates[activity]
        ]
        unassigned = list(activities)
        for affinity, activity, step in sorted(options, key=priority):
            if activity not in unassigned or affinity < _MIN_AFFINITY:
                continue
            if self._has_room(step, activity, allow_pair=affinity >= STRONG_AFFINITY or self._is_pair(step, activity)):
                self._assigned[step].append(activity)
                unassigned.remove(activity)
        return unassigned

    def _is_pair(self, step: StepModel, activity: Activity) -> bool:
        """Tell whether the activity and the step's other compensation are a request and its reply."""
        return any(self._answers(activity, other) or self._answers(other, activity) for other in self._assigned[step])

    def _assign_by_order(self, activity: Activity, steps: list[StepModel], competitors: int) -> None:
        """Assign an activity that resembles no step, supposing that steps are compensated last first.

        `competitors` counts the unassigned activities that have the same candidate steps, this one included.
        """
        for step in steps:
            if len(self._assigned[step]) == 1 and _are_named_as_a_pair(activity, self._assigned[step][0]):
                self._assigned[step].append(activity)
                return
        empty = [step for step in steps if not self._assigned[step]]
        half_full = [
            step for step in steps if self._assigned[step] and self._has_room(step, activity, allow_pair=not empty)
        ]
        choices = [*half_full, *empty] if competitors > len(empty) else [*empty, *half_full]
        if not choices:
            self._model.also.append(activity)
            return
        self._assigned[choices[0]].append(activity)
        if len(choices) > 1:
            choices[0].doubts.append("Only the order of records says that its undoing belongs to this step.")

    def _set_signals(self, step: StepModel, activities: list[Activity]) -> None:
        """Decide which of a step's compensations is the request and which is the confirmation."""
        generic_replies = [reply for reply in self._compensations if reply.reply_to in activities]
        if len(activities) == _COMMAND_AND_REPLY or generic_replies:
            step.signals["compensating"] = activities[:1]
            step.signals["compensated"] = activities[1:] or generic_replies[:1]
        elif activities:
            names = activities[0].names
            is_command = keywords.COMMAND.match(*names) or (
                step.has_command and not keywords.PAST_TENSE.match(names[-1])
            )
            step.signals["compensating" if is_command else "compensated"] = activities


def _are_named_as_a_pair(one: Activity, other: Activity) -> bool:
    """Tell whether two activities are named as a command and its reply, such as `refund.cmd` and `refund.ok`."""
    roles = (keywords.COMMAND, keywords.REPLY, keywords.SUCCESS)

    def subject(activity: Activity) -> set[str]:
        words = (word for name in activity.names for word in keywords.words_of(name))
        return {word for word in words if not any(role.match(word) for role in roles)}

    has_one_command = keywords.COMMAND.match(*one.names) != keywords.COMMAND.match(*other.names)
    return has_one_command and subject(one) == subject(other)


def _is_missing_for_a_while(activity: Activity, traces: list[Trace]) -> bool:
    """Tell whether the rollbacks that lack the activity come in a row, as they do while its service is down."""
    ordered = sorted(traces, key=lambda trace: trace.activities[trace.first].time)
    lacking = [position for position, trace in enumerate(ordered) if activity not in trace]
    if not lacking or lacking[-1] - lacking[0] >= len(lacking):
        return False
    return (len(ordered) - len(lacking) + 1) / comb(len(ordered), len(lacking)) < _MAX_CHANCE_OF_OUTAGE


def _count_in_groups_without(activity: Activity, groups: list[list[Trace]]) -> int:
    """Count the traces of the groups in which the activity never comes."""
    return sum(len(traces) for traces in groups if not any(activity in trace for trace in traces))

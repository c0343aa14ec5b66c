"""Arranges the forward moves as steps: commands with their replies, parallel groups, branches and optional steps."""

from itertools import pairwise
from statistics import median

from saga_monitor.discovery import words
from saga_monitor.discovery.happy_path import Outcomes
from saga_monitor.discovery.marks import STRONG, Marks
from saga_monitor.discovery.plan import StagePlan, StepPlan
from saga_monitor.discovery.sightings import grouped, share
from saga_monitor.discovery.traces import Log, Move

_PAIR_WEIGHTS = {"label": 2.5, "word": 1.0, "constant": 0.8, "id": 0.4, "topic": 0.3, "field": 0.0}
_PAIR_NEEDS = 0.9
# A step that fewer of the successful sagas show is optional. Above this its record was probably lost.
_USUAL = 0.9


class ForwardSteps:
    def __init__(self, log: Log, outcomes: Outcomes, marks: Marks, failures: list[Move]) -> None:
        self._log, self._marks, self._moves, self._successes = log, marks, outcomes.forward, outcomes.successes
        self._backward = [move for move in outcomes.backward if move not in failures]
        self._refusable = {move for failure in failures for move in self._replaced_by(failure)}
        places = {self._moves.index(move) % 2 for move in self._refusable}
        self._reply_parity = places.pop() if len(places) == 1 and len(self._refusable) > 1 else None

    def stages(self) -> list[StagePlan]:
        stages: list[StagePlan] = []
        run: list[Move] = []
        for block in self._blocks():
            if len(block) == 1:
                run += block
                continue
            commands = run[-len(block) :] if self._sent_together(run[-len(block) :], block) else []
            stages += self._sequence(run[: len(run) - len(commands)])
            stages.append(self._parallel([*commands, *block]))
            run = []
        return stages + self._sequence(run)

    def _replaced_by(self, failure: Move) -> list[Move]:
        """The forward moves that were due when the failure came."""
        found = []
        for trace in self._log.having[failure][:100]:
            if done := [move for move in trace.before(failure) if move in self._moves]:
                later = self._moves[self._moves.index(done[-1]) + 1 :]
                found += [move for move in later if self._log.together(done[-1], move)][:1]
        return found

    def _blocks(self) -> list[list[Move]]:
        """The moves, cut wherever all before the cut come before all after it."""
        blocks: list[list[Move]] = []
        for move in self._moves:
            overlapping = (
                number
                for number, block in enumerate(blocks)
                if any(self._log.together(other, move) and not self._log.precedes(other, move) for other in block)
            )
            first = next(overlapping, len(blocks))
            blocks[first:] = [[*(other for block in blocks[first:] for other in block), move]]
        return blocks

    def _sent_together(self, commands: list[Move], replies: list[Move]) -> bool:
        if len(commands) != len(replies) or len(commands) < 2:
            return False
        if any(self._log.implies(commands[0], each) < 0.95 for each in commands[1:]):
            return False
        if all(any(self._kinship(command, reply) >= 1 for reply in replies) for command in commands):
            return True
        return self._wait(commands[0], commands[-1]) < 0.2 * min(self._wait(commands[-1], each) for each in replies)

    def _wait(self, one: Move, other: Move) -> float:
        waits = [trace.moves[other].time - trace.moves[one].time for trace in self._log.having[one] if other in trace]
        return median(waits) if waits else 0

    def _parallel(self, block: list[Move]) -> StagePlan:
        ordered = [(one, other) for one in block for other in block if self._log.precedes(one, other)]
        steps = []
        free = list(block)
        for command, reply in sorted(ordered, key=lambda pair: -self._kinship(*pair)):
            if command in free and reply in free and self._kinship(command, reply) and self._may_pair(command, reply):
                steps.append(self._step(command, reply))
                free = [move for move in free if move not in (command, reply)]
        commands = [move for move in free if any(self._log.precedes(move, other) for other in free)]
        commands = commands if self._sent_together(commands, [move for move in free if move not in commands]) else []
        for move in (move for move in free if move not in commands):
            step = self._step(None, move)
            if commands:
                step.signals["started"] = list(commands)
                step.doubts.append("Nothing shows which of these commands is this step's. Keep the right one.")
            elif any(self._log.precedes(other, move) for other in free):
                step.doubts.append("It always came after another step of this group, which cannot be written here.")
            steps.append(step)
        steps.sort(key=lambda step: block.index(step.forward[-1]))
        return StagePlan("parallel" if len(steps) > 1 else "step", [[step] for step in steps])

    def _sequence(self, run: list[Move]) -> list[StagePlan]:
        """Pair neighbours as command and reply, in the way that has the most evidence over the whole run."""
        best: list[tuple[float, list[tuple[Move | None, Move]]]] = [(0.0, [])]
        for place, move in enumerate(run):
            options = [(best[-1][0], [*best[-1][1], (None, move)])]
            if place:
                worth = self._pair_worth(run[place - 1], move) - _PAIR_NEEDS
                options.append((best[-2][0] + worth, [*best[-2][1], (run[place - 1], move)]))
            best.append(max(options, key=lambda option: option[0]))
        return self._with_choices([self._step(command, reply) for command, reply in best[-1][1]])

    def _may_pair(self, command: Move, reply: Move) -> bool:
        return self._log.implies(reply, command) >= 0.8 and self._usage(command) - self._usage(reply) <= 0.15

    def _kinship(self, command: Move, reply: Move) -> float:
        return sum(_PAIR_WEIGHTS[sort] for sort in sorted(self._marks.only_between(command, reply, self._moves)))

    def _pair_worth(self, command: Move, reply: Move) -> float:
        if reply.answers or command.answers:
            return 10.0 if reply.answers is command else -10.0
        if not self._may_pair(command, reply):
            return -10.0
        worth = self._kinship(command, reply)
        tense = command.names[-1]
        if words.COMMAND.fits(*command.names) or "requested" in words.words_of(tense):
            worth += 0.8 + words.REPLY.fits(*reply.names)
        elif words.PAST.fits(tense) or words.REPLY.fits(command.topic):
            worth -= 3
        elif words.PAST.fits(reply.names[-1]):
            worth += 0.6
        worth += 1.0 * (self._moves.index(reply) % 2 == self._reply_parity)
        worth += 1.5 * (reply in self._refusable and self._is_undone_only_after(command, reply))
        worth += 0.7 * self._shares_reply_topic(reply)
        worth += 0.5 * (reply in self._refusable) - 2 * (command in self._refusable)
        # An orchestrator acts on a reply at once, so sagas wait after commands and not after replies.
        stalls = reply is not self._moves[-1] and share(trace.last is reply for trace in self._log.having[reply]) > 0.05
        return worth - 0.8 * (stalls and self._usage(reply) > _USUAL)

    def _is_undone_only_after(self, command: Move, reply: Move) -> bool:
        """An event is undone when the next step is refused. A command is undone only when it was not refused."""
        others = [move for move in self._moves if move is not command]
        undos = [move for move in self._backward if self._marks.affinity(move, [command], others) >= STRONG]
        undos = [move for move in undos if self._log.implies(move, command) > 0.9 and self._log.together(move, reply)]
        return bool(undos) and all(self._log.implies(move, reply) == 1 for move in undos)

    def _shares_reply_topic(self, reply: Move) -> bool:
        """Every other move is on its topic, and those between are not."""
        places = [place for place, move in enumerate(self._moves) if move.topic == reply.topic]
        return len(places) > 1 and places[0] > 0 and all(later - place == 2 for place, later in pairwise(places))

    def _usage(self, move: Move) -> float:
        return share(move in trace for trace in self._successes)

    def _step(self, command: Move | None, reply: Move) -> StepPlan:
        command = command or reply.answers
        step = StepPlan({"started": [command], "completed": [reply]} if command else {"completed": [reply]})
        step.optional = bool(self._successes) and max(map(self._usage, step.forward)) < _USUAL
        return step

    def _with_choices(self, steps: list[StepPlan]) -> list[StagePlan]:
        """Neighbouring optional steps are a `one_of` where each successful saga took exactly one set of them."""
        runs: list[list[StepPlan]] = [steps[:1]] if steps else []
        for before, step in pairwise(steps):
            if before.optional and step.optional:
                runs[-1].append(step)
            else:
                runs.append([step])
        stages = []
        for run in runs:
            for start, end in self._choices_in(run):
                part = run[start:end]
                branches = list(grouped(part, self._takers).values())
                for step in part if len(branches) > 1 else ():
                    step.optional = False
                stages.append(StagePlan("one_of" if len(branches) > 1 else "step", branches))
        return stages

    def _choices_in(self, run: list[StepPlan]) -> list[tuple[int, int]]:
        spans, start = [], 0
        while start < len(run):
            end = next((end for end in range(len(run), start + 1, -1) if self._is_choice(run[start:end])), start + 1)
            spans.append((start, end))
            start = end
        return spans

    def _takers(self, step: StepPlan) -> frozenset[int]:
        return frozenset(n for n, trace in enumerate(self._successes) if step.shows(trace, "started", "completed"))

    def _is_choice(self, steps: list[StepPlan]) -> bool:
        takers = set(map(self._takers, steps))
        covered = len(frozenset().union(*takers))
        return len(takers) > 1 and sum(map(len, takers)) == covered and covered >= _USUAL * len(self._successes)

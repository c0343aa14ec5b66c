"""One run: load, rounds of faults, rest, and the verdict."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from harness.chaos.evidence import Evidence, gather
from harness.chaos.invariants import INVARIANTS
from harness.chaos.operators import Operator
from harness.chaos.rounds import PATIENCE_SECONDS, play, wait_for_ingest
from harness.chaos.schedule import Round
from harness.chaos.scripts import TIMEOUT_SECONDS, saga_id
from harness.chaos.services import Services
from harness.chaos.stage import Stage
from harness.chaos.viewers import LiveViewer, PageViewer, Viewer
from harness.servers import wait_until
from saga_monitor.domain.times import SECOND

CATCHING_UP = "open sockets and pages caught up"
GOING_ON = "the monitor went on with no person's help"


@dataclass
class Outcome:
    evidence: Evidence = field(init=False)
    breaches: dict[str, list[str]] = field(default_factory=lambda: {CATCHING_UP: [], GOING_ON: []})
    """By invariant. One that held has an empty list."""
    recoveries: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    """By kind of fault."""
    longest_catching_up: float = 0
    refused_starts: int = 0


def run(stage: Stage, rounds: Sequence[Round], seed: int, rate: float, tell: Callable[[str], None]) -> Outcome:
    outcome = Outcome()
    with ExitStack() as stack:
        services = stack.enter_context(Services(stage.kafka.address, seed, rate))
        operators = [stack.enter_context(Operator(api)) for api in stage.apis]
        sockets = [stack.enter_context(LiveViewer(api)) for api in stage.apis]
        viewers: list[Viewer] = [*sockets, *(stack.enter_context(PageViewer(api)) for api in stage.apis)]
        try:
            # The first fault must meet sagas in mid-flight.
            wait_until(lambda: services.begun > rate * TIMEOUT_SECONDS, "the load to build up")
            wait_for_ingest(stage, "ingest to begin")
            for number, round_ in enumerate(rounds, 1):
                first_saga = saga_id(services.begun)
                for socket in sockets:
                    socket.oldest = first_saga
                played = play(stage, round_, viewers, first_saga)
                outcome.breaches[CATCHING_UP] += played.behind
                outcome.longest_catching_up = max(outcome.longest_catching_up, played.catching_up)
                for name, seconds in played.recoveries:
                    outcome.recoveries[name].append(seconds)
                times = "; ".join(f"{name} {seconds:.1f} s" for name, seconds in played.recoveries)
                tell(f"Round {number} of {len(rounds)}: {times}; pages {played.catching_up:.1f} s")
            services.starting = False
            _come_to_rest(stage, services)
        except TimeoutError as error:
            outcome.breaches[GOING_ON].append(str(error))
    outcome.breaches[GOING_ON] += stage.supervisor.crashes
    outcome.refused_starts = stage.supervisor.refused_starts
    accepted = {action: letter for operator in operators for action, letter in operator.accepted.items()}
    outcome.evidence = gather(stage, accepted, services.books)
    outcome.breaches = {name: list(check(outcome.evidence)) for name, check in INVARIANTS.items()} | outcome.breaches
    return outcome


def _come_to_rest(stage: Stage, services: Services) -> None:
    """Until no service, operator or sender has anything left to do, and every deadline that will pass has passed."""

    def under_way() -> list[object]:
        waiting = """SELECT 'send', id, state FROM monitor_send WHERE state IN ('queued', 'sending')
                     UNION SELECT 'letter', id, status FROM monitor_letter
                           WHERE status IN ('open', 'retrying') AND saga_id IS NOT NULL"""
        return [*stage.select(waiting), *([] if services.idle else ["the services"])]

    def is_judged(up_to: int) -> bool:
        unjudged = "SELECT 1 FROM monitor_topic WHERE read_to < %s UNION SELECT 1 FROM monitor_saga WHERE due_at < %s"
        return not stage.select(unjudged, up_to, up_to)

    def at_rest() -> bool:
        said = services.said
        if under_way():
            return False
        up_to = int((time.time() + TIMEOUT_SECONDS + 2) * SECOND)
        wait_until(lambda: is_judged(up_to), "the last deadlines", timeout=PATIENCE_SECONDS, interval=0.5)
        return services.said == said and not under_way()

    try:
        wait_until(at_rest, "the run to come to rest", timeout=PATIENCE_SECONDS, interval=0.5)
    except TimeoutError as error:
        raise TimeoutError(f"{error}. Still under way: {under_way()[:10]}") from None

"""Drives one run: it starts the load, injects the rounds of faults, waits for rest, and checks the invariants."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from harness.chaos.coverage import COVERAGE, omissions
from harness.chaos.environment import Environment
from harness.chaos.evidence import Evidence, gather
from harness.chaos.invariants import INVARIANTS
from harness.chaos.operators import Operator, Resender
from harness.chaos.rounds import WAIT_SECONDS, run_round, wait_for_ingest
from harness.chaos.scenarios import TIMEOUT_SECONDS, saga_id
from harness.chaos.schedule import Round
from harness.chaos.services import Services
from harness.chaos.viewers import LiveViewer, PageViewer, Viewer
from harness.servers import wait_until
from saga_monitor.domain.times import SECOND

CATCHING_UP = "open sockets and pages caught up"
GOING_ON = "the monitor went on with no person's help"

# The run waits this long past the last possible deadline, so that none is judged while the evidence is gathered.
_MARGIN_SECONDS = 2


@dataclass
class Outcome:
    """What a run found."""

    evidence: Evidence = field(init=False)
    breaches: dict[str, list[str]] = field(default_factory=lambda: {CATCHING_UP: [], GOING_ON: []})
    """By invariant. One that held has an empty list."""
    recoveries: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    """By kind of fault."""
    longest_catching_up: float = 0
    refused_starts: int = 0


def run(
    environment: Environment,
    rounds: Sequence[Round],
    seed: int,
    rate: float,
    log: Callable[[str], None],
    *,
    check_coverage: bool,
) -> Outcome:
    """Inject the faults while `rate` sagas start each second. `log` receives a line of progress after each round.

    With `check_coverage`, a run fails too if it left out one of its tests.
    """
    outcome = Outcome()
    with ExitStack() as stack:
        services = stack.enter_context(Services(environment.kafka.address, seed, rate))
        operators = [stack.enter_context(Operator(api)) for api in environment.apis]
        resenders = [stack.enter_context(Resender(api)) for api in environment.apis]
        sockets = [stack.enter_context(LiveViewer(api)) for api in environment.apis]
        viewers: list[Viewer] = [*sockets, *(stack.enter_context(PageViewer(api)) for api in environment.apis)]
        try:
            # The first fault must meet sagas in mid-flight.
            wait_until(lambda: services.started_count > rate * TIMEOUT_SECONDS, "the load to build up")
            wait_for_ingest(environment, "ingest to begin")
            for number, round_ in enumerate(rounds, 1):
                first_saga = saga_id(services.started_count)
                for socket in sockets:
                    socket.oldest = first_saga
                result = run_round(environment, round_, viewers, first_saga)
                outcome.breaches[CATCHING_UP] += result.behind
                outcome.longest_catching_up = max(outcome.longest_catching_up, result.catching_up)
                for name, seconds in result.recoveries:
                    outcome.recoveries[name].append(seconds)
                times = "; ".join(f"{name} {seconds:.1f} s" for name, seconds in result.recoveries)
                log(f"Round {number} of {len(rounds)}: {times}; pages {result.catching_up:.1f} s")
            services.starting = environment.bank.starting = False
            _wait_until_at_rest(environment, services)
        except TimeoutError as error:
            log(f"The run is cut short, so records under way will fail other checks too: {error}")
            outcome.breaches[GOING_ON].append(str(error))
    outcome.breaches[GOING_ON] += environment.supervisor.crashes
    outcome.refused_starts = environment.supervisor.refused_starts
    outcome.evidence = gather(environment, operators, resenders, services.produced)
    outcome.breaches = {name: list(check(outcome.evidence)) for name, check in INVARIANTS.items()} | outcome.breaches
    if check_coverage:
        outcome.breaches[COVERAGE] = list(omissions(outcome.evidence))
    return outcome


def _wait_until_at_rest(environment: Environment, services: Services) -> None:
    """Wait until no service, operator, dispatcher or rebuild has work left, and every deadline has been judged."""

    def unfinished_work() -> list[object]:
        waiting = """SELECT 'send', id, state FROM monitor_send WHERE state IN ('queued', 'sending')
                     UNION SELECT 'letter', id, status FROM monitor_letter
                           WHERE status IN ('open', 'retrying') AND saga_id IS NOT NULL
                     UNION SELECT 'rebuild', id, phase FROM monitor_rebuild
                     UNION SELECT 'bulk', id, status FROM monitor_bulk_retry WHERE status = 'running' OR awaiting > 0
                     UNION SELECT 'payout', id, state FROM monitor_saga g WHERE type = 'payout' AND state <> 'completed'
                           AND NOT EXISTS (SELECT FROM monitor_send WHERE saga_id = g.id AND state = 'unknown')"""
        are_idle = services.idle and environment.bank.idle
        return [*environment.select(waiting), *([] if are_idle else ["the services"])]

    def is_judged(up_to: int) -> bool:
        unjudged = "SELECT 1 FROM monitor_topic WHERE read_to < %s UNION SELECT 1 FROM monitor_saga WHERE due_at < %s"
        return not environment.select(unjudged, up_to, up_to)

    def at_rest() -> bool:
        produced_before = services.produced_count
        if unfinished_work():
            return False
        up_to = int((time.time() + TIMEOUT_SECONDS + _MARGIN_SECONDS) * SECOND)
        wait_until(lambda: is_judged(up_to), "the last deadlines", timeout=WAIT_SECONDS, interval=0.5)
        return services.produced_count == produced_before and not unfinished_work()

    try:
        wait_until(at_rest, "the run to come to rest", timeout=WAIT_SECONDS, interval=0.5)
    except TimeoutError as error:
        raise TimeoutError(f"{error}. Still under way: {unfinished_work()[:10]}") from None

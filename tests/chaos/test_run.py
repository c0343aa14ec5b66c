"""The short version of `make chaos`. It asserts every invariant, and no timing."""

from dataclasses import replace

import pytest

from harness.chaos import schedule
from harness.chaos.environment import start_environment
from harness.chaos.faults import BY_NAME
from harness.chaos.invariants import INVARIANTS
from harness.chaos.report import report
from harness.chaos.run import run
from harness.chaos.services import ProducedRecord

# The short run starts Kafka twice, which takes minutes on a crowded machine.
pytestmark = pytest.mark.timeout(1200)

SHORT = [
    "kill ingest inside the transaction + kill work between the produce and its record + kill web",
    "freeze ingest with a batch in hand + kill work between 'sending' and the produce + kill Redis",
    "kill Kafka + crash PostgreSQL",
    "fill the store's disk",
]


def play(folder, rounds, sabotage=None):
    with start_environment(folder, sabotage, mount=True) as environment:
        return run(environment, schedule.named_rounds(1, rounds), seed=1, rate=10, log=lambda _: None)


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    return play(tmp_path_factory.mktemp("chaos"), SHORT)


@pytest.mark.external
def test_every_invariant_holds_after_each_kind_of_fault(short_run):
    assert not any(short_run.breaches.values()), report(short_run)
    seen = short_run.evidence
    assert sum(map(len, short_run.recoveries.values())) == 9
    assert seen.accepted
    assert seen.stuck_flags
    assert {saga["state"] for saga in seen.sagas.values()} >= {"completed", "failed"}


@pytest.mark.external
def test_a_transaction_that_is_broken_on_purpose_is_caught(tmp_path):
    outcome = play(tmp_path, ["kill ingest inside the transaction"], sabotage="transaction")
    assert "was lost" in outcome.breaches["every record is stored once"][0]
    assert outcome.breaches["no counter missed a saga or counted one twice"]
    assert "FAILED  every record is stored once" in report(outcome)


def a_retry(seen):
    return next(record for record in seen.in_kafka if record.headers)


FORGERIES = {
    "every record is stored once": lambda seen: {"in_store": seen.in_store + seen.in_store},
    "the store equals a replay of the topics": lambda seen: {"sagas": dict(list(seen.sagas.items())[1:])},
    "no counter missed a saga or counted one twice": lambda seen: {"metrics": [seen.metrics[0] * 2]},
    "every accepted action was carried out, or is shown as failed": lambda seen: {
        "in_kafka": [record for record in seen.in_kafka if not record.headers]
    },
    "the destination holds each retry once": lambda seen: {"in_kafka": [*seen.in_kafka, a_retry(seen)]},
    "no saga was called stuck because of the monitor's outage": lambda seen: {
        "produced": {"prompt": [ProducedRecord("reserve", 0, 0), ProducedRecord("shipped", 1, 1)]},
        "stuck_flags": [("prompt", 10)],
        "sagas": {},
    },
}


@pytest.mark.parametrize("name", INVARIANTS)
@pytest.mark.external
def test_each_check_notices_evidence_of_its_fault(short_run, name):
    forged = replace(short_run.evidence, **FORGERIES[name](short_run.evidence))
    assert list(INVARIANTS[name](forged))


def test_the_seed_decides_a_schedule_that_has_every_kind_of_fault():
    rounds = schedule.random_rounds(7, 100)
    assert rounds == schedule.random_rounds(7, 100) != schedule.random_rounds(8, 100)
    assert sum(map(len, rounds)) >= 100
    assert {planned.fault.name for round_ in rounds for planned in round_} == set(BY_NAME)

"""The short version of `make chaos`. It asserts every invariant, and no timing."""

from dataclasses import replace

import msgspec
import pytest

from harness.chaos import schedule
from harness.chaos.bank import Delivery
from harness.chaos.coverage import COVERAGE, large_records, omissions
from harness.chaos.environment import start_environment
from harness.chaos.faults import BY_NAME, BY_TARGET
from harness.chaos.invariants import INVARIANTS
from harness.chaos.report import report
from harness.chaos.run import run
from harness.chaos.services import ProducedRecord

# The short run starts Kafka twice, which takes minutes on a crowded machine.
pytestmark = pytest.mark.timeout(1200)

SHORT = [
    "kill ingest inside the transaction + kill work between the produce and its record + kill web",
    "freeze ingest with a batch in hand + kill work between 'sending' and the produce + kill Redis",
    "change the definitions, kill work as a rebuild matches records + stop the bank's consumer",
    "kill Kafka + crash PostgreSQL",
    "fill the store's disk",
]


def play(folder, rounds, sabotage=None):
    with start_environment(folder, sabotage, mount=True) as environment:
        planned = schedule.named_rounds(1, rounds)
        return run(environment, planned, seed=1, rate=10, log=lambda _: None, check_coverage=True)


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    return play(tmp_path_factory.mktemp("chaos"), SHORT)


@pytest.mark.external
def test_every_invariant_holds_after_each_kind_of_fault(short_run):
    assert not any(short_run.breaches.values()), report(short_run)
    seen = short_run.evidence
    assert sum(map(len, short_run.recoveries.values())) == 11
    assert seen.accepted
    assert seen.stuck_flags
    assert any(saga["findings"] for saga in seen.sagas.values())
    assert {saga["state"] for saga in seen.sagas.values()} >= {"completed", "failed"}


@pytest.mark.external
def test_a_transaction_that_is_broken_on_purpose_is_caught(tmp_path):
    outcome = play(tmp_path, ["kill ingest inside the transaction"], sabotage="transaction")
    assert "was lost" in outcome.breaches["every record is stored once"][0]
    assert outcome.breaches["no counter missed a saga or counted one twice"]
    assert "FAILED  every record is stored once" in report(outcome)
    assert "no consumer was stopped" in outcome.breaches[COVERAGE]


def a_retry(seen):
    return next(record for record in seen.in_kafka if record.headers)


def findings_counted(seen, times):
    [total, *_] = (sample for sample in seen.metrics[0] if sample.name == "saga_findings_total")
    return {"metrics": [[total._replace(value=times)]]}


def with_stop(seen, **changes):
    return {"consumer_stops": [seen.consumer_stops[0]._replace(**changes)]}


def with_deliveries(*deliveries):
    return {"deliveries": {"out": list(deliveries)}}


LOST = Delivery(None, sent_at=0, read_at=5, paid=False)
RESENT = Delivery("action", sent_at=6, read_at=7, paid=True)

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
    "each finding was counted once, and again only if it grew": lambda seen: findings_counted(seen, 0),
    "every send has its original's bytes": lambda seen: {
        "in_kafka": [*seen.in_kafka, msgspec.structs.replace(a_retry(seen), value=a_retry(seen).value[:-1])]
    },
    "every process stayed under 300 MB": lambda seen: {"peak_megabytes": {"work": 301}},
    "every record is in the saga that the last definition gives it": lambda seen: {"version": seen.version + 1},
    "a stopped consumer was named, and no unread command was called read": lambda seen: with_stop(seen, group="other"),
    "no command was re-sent while it waited to be read": lambda seen: with_stop(seen, resend_status=202),
    "the bank made each payout once, unless its re-send is shown in doubt": lambda seen: with_deliveries(LOST),
    "each bulk re-send counts the recoveries that the bank made": lambda seen: with_deliveries(),
}
# These checks have a second way to fail.
OTHER_FORGERIES = {
    "each finding was counted once, and again only if it grew": lambda seen: findings_counted(seen, len(seen.sagas)),
    "a stopped consumer was named, and no unread command was called read": lambda seen: {
        "said_read": [("out", 4)],
        **with_deliveries(LOST),
    },
    "no command was re-sent while it waited to be read": lambda seen: with_deliveries(LOST, RESENT._replace(sent_at=4)),
    "the bank made each payout once, unless its re-send is shown in doubt": lambda seen: with_deliveries(
        LOST, RESENT, RESENT
    ),
}


@pytest.mark.parametrize("name", INVARIANTS)
@pytest.mark.external
def test_each_check_notices_evidence_of_its_fault(short_run, name):
    for forge in filter(None, (FORGERIES[name], OTHER_FORGERIES.get(name))):
        assert list(INVARIANTS[name](replace(short_run.evidence, **forge(short_run.evidence))))


@pytest.mark.external
def test_each_test_that_a_run_left_out_is_named(short_run):
    seen = short_run.evidence
    uneventful = replace(
        seen,
        in_kafka=large_records(seen)[:1],
        version=1,
        killed_rebuilds=0,
        consumer_stops=[],
        skipped_as_unread=0,
        bulk_resends=[{"recovered": 1, "canary": 1}],
    )
    assert len(set(omissions(uneventful))) == 7


@pytest.mark.parametrize("seed", range(10))
def test_the_shortest_schedule_stops_the_consumer_and_kills_a_rebuild(seed):
    names = [planned.fault.name for round_ in schedule.random_rounds(seed, 1) for planned in round_]
    assert BY_TARGET["bank"][0].name in names
    assert any("as a rebuild" in name for name in names)


def test_the_seed_decides_a_schedule_that_has_every_kind_of_fault():
    rounds = schedule.random_rounds(7, 100)
    assert rounds == schedule.random_rounds(7, 100) != schedule.random_rounds(8, 100)
    assert sum(map(len, rounds)) >= 100
    assert {planned.fault.name for round_ in rounds for planned in round_} == set(BY_NAME)

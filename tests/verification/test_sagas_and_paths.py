"""What `verify` says of each saga, and which paths it counts as taken."""

import pytest

from saga_monitor.config.definition_files import load_definitions
from saga_monitor.config.dumps import read_dump
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.replay import Replay
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.times import DAY
from saga_monitor.verification.reports import json_object
from saga_monitor.verification.result import verify_traffic
from saga_monitor.verification.traffic import traffic_of_dumps
from tests.discovery.reviews import saga
from tests.discovery.scoring import NOW
from tests.support.builders import ORDER, START, catalog_of, letter, record, story
from tests.support.paths import ROOT

FOLDERS = sorted(path.parent for kind in ("cases", "samples") for path in ROOT.glob(f"tests/{kind}/*/traffic.jsonl"))
DONE = "reserve reserved charge charged mail mailed ship shipped"
TRIP = """
version: 1
saga: trip
id: id
completed: done
steps:
  - {name: ask, completed: asked}
  - {name: insure, optional: true, completed: insured}
  - one_of:
      - {name: card, completed: carded, failed: declined, compensating: refund, compensated: refunded,
         compensation_failed: unrefundable}
      - steps:
          - {name: bill, completed: billed}
          - {name: remind, optional: true, completed: reminded}
  - {name: seat, each: sku, started: seat, completed: seated, failed: full, compensated: unseated}
  - {name: stamp, until: 2020-01-01T00:00:00Z, completed: stamped, failed: smudged}
"""


def verified(records, *texts, second=None):
    since = None if second is None else START + second * 1_000_000
    return verify_traffic(traffic_of_dumps(catalog_of(*texts), records, since))


def problems(records, *texts):
    return [problem.text for each in verified(records, *texts).sagas for problem in each.problems]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_it_fails_exactly_the_sagas_that_replay_shows_as_open_or_with_a_letter_or_finding(folder):
    catalog = Catalog(load_definitions(folder / "definitions"))
    records = list(read_dump(folder / "traffic.jsonl", NOW))
    replayed = list(Replay(catalog, records).sagas(NOW + DAY))

    found = json_object(verify_traffic(traffic_of_dumps(catalog, records, None)))

    faulty = [each["state"] in OPEN_STATES or bool(each["dead_letters"] or each["findings"]) for each in replayed]
    sagas = sorted(found["sagas"], key=lambda each: (each["type"], each["id"], each.get("run")))
    assert [{key: each[key] for key in other} for each, other in zip(sagas, replayed, strict=True)] == replayed
    assert [bool(each["problems"]) for each in sagas] == faulty
    assert found["passed"] == (not any(faulty))


@pytest.mark.parametrize(
    ("text", "records", "sentence"),
    [
        (ORDER, "reserve reserved charge", "It waits for pay to complete, on charged."),
        (ORDER, "reserve reserved", "It waits for the command to start pay, on charge."),
        (
            ORDER,
            "reserve reserved charge declined",
            "It is rolling back after pay failed, and waits for the command to undo reserve, on release.",
        ),
        (
            ORDER,
            "reserve reserved release",
            "It is rolling back, and waits for reserve to be compensated, on released.",
        ),
        (TRIP, "asked carded seat:a seat:b seated:a", "It waits for seat (item b) to complete, on seated."),
        (TRIP, "asked carded seat:a seated:a", "It waits for the saga's own `completed`, on done."),
        (TRIP, "asked", "It waits for card to complete, on carded; or for bill to complete, on billed."),
    ],
    ids=lambda value: value[-30:].strip(),
)
def test_it_says_what_an_unfinished_saga_waits_for(text, records, sentence):
    assert problems(story(records), text) == [sentence]


@pytest.mark.parametrize(
    ("records", "finding"),
    [
        ("reserve reserved charge mail mailed ship shipped", "missing_event"),
        ("reserve reserved charge release released", "step_in_doubt"),
    ],
)
def test_a_finding_that_needs_quiet_counts_at_once(records, finding):
    (only,) = verified(story(records)).sagas

    assert [(problem.finding, problem.steps) for problem in only.problems] == [(finding, ("pay",))]


def test_a_dead_letter_fails_the_run_until_its_step_answers():
    _, blocked = problems(story("reserve reserved charge charge!"))

    assert blocked.startswith("A record of charge is in dead, partition 0, offset ")
    assert blocked.endswith(", and blocks pay: 503")
    assert verified(story(DONE.replace("charge ", "charge charge! "))).passed


def test_a_hidden_value_is_masked_before_a_long_error_is_cut():
    card = "4000-1111-2222-3333"
    records = [record("reserve", card=card), letter("reserve", 1, error="x" * 190 + card, card=card)]

    assert "4000" not in "".join(problems(records))


def test_paths_are_counted_by_saga_and_those_never_taken_are_listed():
    records = [
        *saga("1", "asked insured carded seat:sku=a seated:sku=a done"),
        *saga("2", "asked carded seat:sku=a seat:sku=b seat:sku=c seated:sku=a seated:sku=c full:sku=b unseated:sku=a"),
        *saga("3", "asked carded seat:sku=a full:sku=a refund unrefundable"),
    ]

    assert [(path.text, path.sagas) for path in verified(records, TRIP).paths] == [
        ("the saga completes", 1),
        ("the saga is rolled back", 0),
        ("the optional insure runs", 1),
        ("the optional insure is skipped", 2),
        ("the branch of card is taken", 3),
        ("card fails", 0),
        ("card is compensated", 0),
        ("the compensation of card fails", 1),
        ("the branch of bill is taken", 0),
        ("the optional remind runs", 0),
        ("the optional remind is skipped", 0),
        ("seat fails", 2),
        ("seat is compensated", 1),
    ]


def test_a_compensation_with_no_reply_is_taken_once_it_is_sent():
    result = verified(story("reserve reserved charge charged mail mailed ship lost apologise refund"))

    taken = {path.text for path in result.paths if path.sagas}
    assert taken == {"ship fails", "mail is compensated"}


def test_a_saga_that_was_over_or_stuck_before_since_is_not_the_runs():
    result = verified([*saga("old", "reserve"), *saga("new", DONE, 100)], second=50)

    assert ([each.name for each in result.sagas], result.gaps, result.passed) == (["new"], [], True)


def test_a_saga_that_began_before_since_is_judged_whole():
    leaking = story("reserve reserved charge declined")

    (only,) = verified(leaking, second=3).sagas

    assert only.began_earlier
    assert [problem.steps for problem in only.problems] == [("reserve",)]
    assert verified(story(DONE), second=4).passed


def test_an_earlier_run_under_the_same_id_does_not_finish_this_ones_saga():
    result = verified([*saga("1", DONE), *saga("1", "reserve", 100), *saga("2", DONE, 46)], second=50)

    assert [(each.name, each.began_earlier, bool(each.problems)) for each in result.sagas] == [
        ("2", True, False),
        ("1", False, True),
    ]


def test_one_of_two_parallel_first_steps_may_have_come_before_since():
    text = "{version: 1, saga: s, id: id, steps: [parallel: [{name: a, completed: a}, {name: b, completed: b}]]}"

    assert verified(story("a b"), text, second=1).passed

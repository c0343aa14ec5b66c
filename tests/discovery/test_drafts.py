"""What the drafts say, beyond the states that follow from them."""

import json
import random

import pytest
import yaml
from msgspec.structs import replace

from saga_monitor.config.definition_files import load_definitions
from saga_monitor.discovery.drafting import draft_definitions
from saga_monitor.discovery.yaml_text import flow
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.replay import Replay
from saga_monitor.formats.plain import typed
from tests.discovery import scripts
from tests.discovery.scoring import CASE_NAMES, CASES, NOW, Nonsense, case, discovered, right_share
from tests.discovery.teams import Team
from tests.support.builders import record


def drafted(records):
    (draft,) = draft_definitions(records)
    return yaml.safe_load(draft.text)


def edited(records, change):
    return [replace(record, value=json.dumps(change(json.loads(record.value))).encode()) for record in records]


@pytest.mark.parametrize("name", CASE_NAMES)
def test_a_draft_has_as_many_steps_and_open_letters_as_the_written_definition(name):
    records, _ = case(name)

    def outline(definitions):
        sagas = Replay(Catalog(definitions), records).sagas(NOW)
        return {saga["id"]: (len(saga["steps"]), saga["dead_letters"]) for saga in sagas}

    written = outline(load_definitions(CASES / name / "definitions"))
    assert outline(discovered(records)) == written
    renamed = Nonsense(0, values=False).records(records)
    letters = {saga["id"]: saga["dead_letters"] for saga in Replay(Catalog(discovered(renamed)), renamed).sagas(NOW)}
    assert letters == {saga_id: count for saga_id, (_, count) in written.items()}


def test_the_smaller_keys_are_filled_in():
    draft = drafted(case("parallel-cloudevents")[0])

    assert draft["time"] == "$headers.ce_time"
    assert draft["search"] == ["traveller.reference"]
    assert draft["redact"] == ["traveller.email"]
    assert [step["completed"]["result"] for step in draft["steps"][1]["parallel"]] == ["booking_id"] * 3
    assert draft["steps"][2]["failed"]["error"] == "reason"


def test_a_timeout_leaves_room_above_the_waits_that_were_seen():
    records, _ = scripts.play("change capture")
    slow = [replace(each, time=each.time + 8 * 60 * 10**6) if b"SHIPPED" in each.value else each for each in records]

    assert [step.get("timeout") for step in drafted(slow)["steps"]] == [None, "30s", "30s", "30m"]


def test_branches_optional_steps_and_a_second_id_are_written_as_such():
    optional = drafted(Team(1, style="topic each", shape="optional", commands=True, sagas=80).records)

    assert len(drafted(scripts.play("two ways to pay")[0])["steps"][1]["one_of"]) == 2
    assert [bool(step.get("optional")) for step in optional["steps"]][:3] == [False, True, False]
    assert drafted(scripts.play("replaced id")[0])["steps"][1]["completed"]["alias"] == "orderNo"


def test_a_status_that_ends_in_free_text_is_matched_by_its_prefix():
    records, expected = scripts.play("change capture")
    numbers = iter(range(10**6))

    def with_text(value):
        value["after"]["status"] += f": attempt {next(numbers)}" * (value["after"]["status"] == "NO_STOCK")
        return value

    records = edited(records, with_text)
    assert drafted(records)["steps"][2]["failed"]["where"] == {"after.status": {"prefix": "NO_STOCK:"}}
    assert right_share(records, expected) == 1


def test_an_event_stores_version_is_not_taken_for_the_kind():
    records, expected = scripts.play("event store")
    versions = {}

    def with_version(value):
        versions[value["aggregate"]] = versions.get(value["aggregate"], 0) + 1
        return {"version": versions[value["aggregate"]], **value}

    records = Nonsense(0, values=True).records(edited(records, with_version))
    assert all(
        not isinstance(value, int)
        for step in drafted(records)["steps"]
        for value in step["completed"]["where"].values()
    )
    assert right_share(records, expected) == 1


def test_messages_with_equal_fields_are_told_apart_by_their_schemas_name():
    records, _ = scripts.play("event store")

    def decode(record):
        value = json.loads(record.value)
        return typed(value, value.pop("payloadType"))

    (draft,) = draft_definitions(records, decode)

    assert "failed: {topic: ledger, where: {$type: bank.DebitRefused}}" in draft.text


def test_redeliveries_do_not_pass_for_retries():
    records, expected = case("task-choreography")
    again = [replace(each, offset=each.offset + 1000, time=each.time + 700_000) for each in records]

    assert right_share(Nonsense(0, values=True).records(records + again), expected) == 1


def test_a_sample_without_failures_says_so():
    (draft,) = draft_definitions(Team(0, failing=0, retries=0, sagas=40).records)

    assert "# Unsure: No saga in the sample failed" in draft.text


def test_order_and_repeats_of_records_change_nothing():
    records, _ = case("orchestrator")
    shuffled = random.Random(0).sample(records * 2, 2 * len(records))

    assert [draft.text for draft in draft_definitions(shuffled)] == [draft.text for draft in draft_definitions(records)]


@pytest.mark.parametrize(
    "text", ["NO", "007", "1.50", "~", "", "a: b", "x\nsteps: []", "#", "'\"", "\x1b[2J", "\x85", "é😀", "*a"]
)
def test_text_from_a_record_stays_one_value(text):
    assert yaml.load(flow({text: [text]}), yaml.BaseLoader) == {text: [text]}
    assert flow(text).isprintable()


@pytest.mark.slow
def test_scraps_of_traffic_in_any_order_cause_no_crash():
    pick = random.Random(1)
    cases = [case(name)[0] for name in CASE_NAMES]
    drafts = 0
    for _ in range(150):
        records = pick.choice(cases)
        records = pick.sample(records, pick.randint(1, len(records)))
        if pick.random() < 0.5:
            records = [replace(record, time=10**15 + pick.randrange(10**8)) for record in records]
        broken = [replace(record, value=pick.choice([None, b"", b"[1]", b"\xff", b"7"])) for record in records[:2]]
        drafts += len(draft_definitions(records[2:] + broken))
    assert drafts > 100


def payouts(resent_every=0):
    """Play payouts whose refund shares no word with the step that it undoes. Some charges may be sent again."""
    paths = ["placed charge.cmd charge.ok settle.cmd settle.ok"] * 2 + ["placed charge.cmd charge.no"]
    paths.append("placed charge.cmd charge.ok settle.cmd settle.no refund.cmd refund.ok")
    records = []
    for number in range(40):
        for second, topic in enumerate(paths[number % len(paths)].split()):
            records.append(record(topic, 20 * number + second, id=f"payout-{number:04}"))
            if topic == "charge.cmd" and resent_every and number % resent_every == 0:
                mark = [(ACTION_HEADER, f"action-{number}".encode())]
                records.append(record(topic, 20 * number + second + 0.5, headers=mark, id=f"payout-{number:04}"))
    return records


def test_a_compensation_and_the_reply_that_is_named_after_it_go_to_one_step():
    (draft,) = draft_definitions(payouts())
    assert "    compensating: refund.cmd\n    compensated: refund.ok\n  - name: settle" in draft.text


def test_the_monitors_own_resends_are_no_step():
    (draft,) = draft_definitions(payouts(resent_every=3))
    assert ACTION_HEADER not in draft.text
    assert "started: charge.cmd" in draft.text

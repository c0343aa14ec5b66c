"""`discover` and `check` on dumps."""

import json

import pytest
from msgspec.structs import replace

from saga_monitor.config.dumps import dump_line
from tests.discovery.scoring import CASES, case
from tests.support.commands import run, run_in_process

DUMP = CASES / "nameless-replies" / "traffic.jsonl"
DEFINITIONS = CASES / "nameless-replies" / "definitions"


def test_drafts_pass_check_and_replay_to_the_right_states(tmp_path):
    found = run("discover", "-", "--out", tmp_path / "new", stdin=DUMP.read_text())
    checked = run("check", "--definitions", tmp_path / "new", "--strict", DUMP)
    replayed = run("replay", DUMP, "--definitions", tmp_path / "new", "--json")

    assert "104 records: 104 matched (100%)" in found.stdout
    assert "20 sagas (4 pending, 4 completed, 12 failed), 20 explained" in found.stdout
    assert (checked.returncode, checked.stdout.splitlines()[-1]) == (
        0,
        "Every match fires, and every record is matched.",
    )
    sagas = map(json.loads, replayed.stdout.splitlines())
    assert {saga["id"]: saga["state"] for saga in sagas} == case("nameless-replies")[1]


def test_an_edited_draft_is_replaced_only_by_force(tmp_path):
    run_in_process("discover", DUMP, "--out", tmp_path)
    (draft,) = tmp_path.iterdir()
    first = draft.read_text()
    assert run_in_process("discover", DUMP, "--out", tmp_path).returncode == 0
    draft.write_text("mine")

    refused = run_in_process("discover", DUMP, "--out", tmp_path)
    assert (refused.returncode, draft.read_text()) == (2, "mine")
    assert "--force" in refused.stderr
    run_in_process("discover", DUMP, "--out", tmp_path, "--force")
    assert draft.read_text() == first


def test_a_topic_prefix_chooses_one_environment_and_stays_out_of_the_draft(tmp_path):
    records, _ = case("task-choreography")
    dump = tmp_path / "dump"
    dump.write_bytes(
        b"".join(dump_line(replace(each, topic=stage + each.topic)) for stage in ("qa.", "live.") for each in records)
    )

    found = run_in_process("discover", dump, "--out", tmp_path / "new", "--topic-prefix", "live.")

    assert "152 records: 152 matched" in found.stdout
    assert "live" not in (tmp_path / "new" / "task.yaml").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "Give a dump, or --kafka"),
        ((DUMP, "--topics", "("), "not a regular expression"),
        ((DUMP, "--topics", "nothing"), "there are no records"),
        ((DUMP, "--topics", "inventory"), "ties different kinds of record together"),
        ((DUMP.with_name("missing"),), "missing"),
    ],
)
def test_discover_says_why_it_cannot_work_and_writes_nothing(tmp_path, arguments, cause):
    result = run_in_process("discover", *arguments, "--out", tmp_path / "new")

    assert result.returncode == 2
    assert cause in result.stderr
    assert not (tmp_path / "new").exists()


def test_check_alone_needs_no_cluster_even_where_one_is_set(dead_address):
    result = run_in_process("check", "--definitions", DEFINITIONS, KAFKA=dead_address)

    assert (result.returncode, result.stdout) == (0, "order_commands: valid, 3 steps on 4 topics\n")


def test_check_exits_2_for_a_wrong_file_and_1_only_when_strict(tmp_path):
    (tmp_path / "a.yaml").write_text("version: 1\nsaga: a\nid: id\nstep: []\n")
    wrong = run_in_process("check", "--definitions", tmp_path)

    assert wrong.returncode == 2
    assert "a.yaml:4" in wrong.stderr
    assert run_in_process("check", "--definitions", DEFINITIONS, DUMP).returncode == 0
    assert run_in_process("check", "--definitions", DEFINITIONS, DUMP, "--strict").returncode == 1

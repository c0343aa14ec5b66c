"""`verify` on dumps: its exit codes, its warnings and its reports."""

import gzip
import json
from unittest.mock import Mock
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

from saga_monitor.config.dumps import dump_line
from tests.discovery.reviews import saga
from tests.support.builders import ORDER, letter, record
from tests.support.commands import run, run_in_process

DONE = saga("good", "reserve reserved charge charged mail mailed ship shipped")


def dumped(records):
    return b"".join(map(dump_line, records))


@pytest.fixture
def verify(tmp_path):
    (tmp_path / "order.yaml").write_text(ORDER)

    def verify(content, *flags, **settings):
        (tmp_path / "dump").write_bytes(content if isinstance(content, bytes) else dumped(content))
        return run_in_process("verify", "--definitions", tmp_path, tmp_path / "dump", *flags, **settings)

    return verify


def test_a_clean_run_passes_and_lists_the_paths_that_it_missed(verify):
    found = verify(DONE, "--strict")

    assert (found.returncode, found.stderr) == (0, "")
    assert "never  pay is compensated" in found.stdout
    assert found.stdout.endswith("PASSED: 1 saga ended with no problem.\n")


def test_all_paths_fails_a_run_that_missed_one(verify):
    found = verify(DONE, "--all-paths")

    assert found.returncode == 1
    assert found.stdout.endswith("FAILED: 8 paths never taken under --all-paths.\n")


def test_every_faulty_saga_is_named_however_many_there_are(verify):
    found = verify([*DONE, *(record("reserve", number, id=f"stuck-{number}") for number in range(60))])

    assert found.returncode == 1
    assert "order stuck-0: started\n  unfinished: It waits for reserve to complete, on reserved.\n" in found.stdout
    assert "  order stuck-59: unfinished\n" in found.stdout
    assert found.stdout.endswith("FAILED: 60 of 61 sagas (60 unfinished).\n")


@pytest.mark.parametrize(
    ("content", "kind", "words"),
    [
        (b"", "no_sagas", "There was no record."),
        ([replace(each, topic="qa." + each.topic) for each in DONE], "missing_topic", "--topic-prefix qa. missing"),
        ([*DONE, record("declinedd", id="other")], "missing_topic", "Did you mean declinedd?"),
        ([*DONE, record("declined", raw=b"{broken")], "unreadable", "declined: 1 record"),
        ([*DONE, record("dead", raw=b'{"topic": "other", "value": {}}')], "orphan_letters", "1 dead letter"),
        ([*DONE, letter("reserve", 1, id="unseen")], "orphan_letters", "1 dead letter"),
        (DONE[2:], "no_beginning", "order good"),
        (dumped([*DONE, record("reserve")])[:-20], "incomplete_dump", "the last line is cut off"),
        (gzip.compress(dumped(DONE))[:-8], "incomplete_dump", "the gzip file is cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_may_hide_a_failure_warns_and_fails_only_under_strict(verify, tmp_path, content, kind, words):
    lenient = verify(content, "--json")
    strict = verify(content, "--strict", "--junit", tmp_path / "report.xml")

    assert (lenient.returncode, strict.returncode) == (0, 1)
    assert any(each["kind"] == kind and words in each["text"] for each in json.loads(lenient.stdout)["warnings"])
    assert words in lenient.stderr
    assert "which --strict would fail" in lenient.stderr
    assert kind in {failure.get("type") for failure in ElementTree.parse(tmp_path / "report.xml").iter("failure")}


def test_an_empty_dump_beside_a_full_one_is_no_warning(verify, tmp_path):
    (tmp_path / "dead").touch()

    assert verify(DONE, tmp_path / "dead", "--strict").returncode == 0


def test_a_type_that_the_run_never_started_is_a_warning(verify, tmp_path):
    (tmp_path / "b.yaml").write_text("{version: 1, saga: other, id: id, steps: [{name: a, completed: a}]}")

    assert "Warning: No saga of type other was seen.\n" in verify(DONE).stderr


def test_the_monitors_own_since_does_not_shorten_a_dump(verify):
    assert verify([record("reserve")], SINCE="1s").returncode == 1
    assert verify([record("reserve")], "--since", "1s").returncode == 0


def test_no_report_is_broken_by_a_records_text_or_shows_a_hidden_value(verify, tmp_path):
    name, card = 'a<b>&"\x01\x1b[2J\ufffe]]>é', "4000-1111-2222-3333"
    error = f"\x00\x0b\ud800 <![CDATA[ card {card}"
    records = [*DONE, record("reserve", id=name, card=card), letter("reserve", 1, error, id=name, card=card)]
    report = tmp_path / "new" / "report.xml"

    text, as_json = verify(records, "--junit", report), verify(records, "--json")

    root = ElementTree.parse(report).getroot()
    (case,) = root.findall(".//failure/..")
    assert root.attrib == {"name": "saga-monitor verify", "tests": "11", "failures": "1", "errors": "0", "skipped": "8"}
    assert (case.get("classname"), case.get("name")) == ("order", 'a<b>&"\\x01\\x1b[2J\\ufffe]]>é')
    assert "<![CDATA[ card [redacted]" in case.find("failure").text
    assert [each["id"] for each in json.loads(as_json.stdout)["sagas"] if each["problems"]] == [name]
    assert "\x1b" not in text.stdout
    assert card not in text.stdout + text.stderr + as_json.stdout + report.read_text()


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (b"not a dump\n", (), "not a line of `kcat -C -J`"),
        (DONE, ("--wait", "5s"), "need --kafka"),
        (DONE, ("--wait", "soon"), "'soon' is not a duration"),
        (DONE, ("--since", "yesterday"), "takes a duration"),
        (DONE, ("--junit", "{}/dump"), "would overwrite the dump"),
        (DONE, ("--junit", "{}/order.yaml/report.xml"), "cannot write the report"),
        (DONE, ("{}/absent",), "cannot read the dump"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_exits_with_2_and_never_says_that_the_run_passed(verify, tmp_path, content, flags, cause):
    found = verify(content, *(flag.format(tmp_path) for flag in flags))

    assert (found.returncode, cause in found.stderr) == (2, True)
    assert "PASSED" not in found.stdout


@pytest.mark.slow
def test_it_writes_nothing_but_its_report(tmp_path, monkeypatch):
    (tmp_path / "order.yaml").write_text(ORDER)
    monkeypatch.chdir(tmp_path)

    found = run("verify", "--definitions", ".", "-", "--junit", "report.xml", stdin=dumped(DONE[:3]).decode())

    assert found.returncode == 1, found.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["order.yaml", "report.xml"]


def test_running_out_of_memory_fails_with_advice(verify, monkeypatch):
    monkeypatch.setattr("saga_monitor.cli.verify.verify_traffic", Mock(side_effect=MemoryError))

    found = verify(DONE)

    assert (found.returncode, found.stderr.startswith("Error: out of memory")) == (1, True)

import json
import re
from collections import Counter

import pytest
import yaml

from saga_monitor.config.definition_files import load_definitions
from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.config.durations import parse_duration
from saga_monitor.config.errors import InputError
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import DAY, MILLISECOND, MINUTE, SECOND
from tests.config.cases import CASES, DEFINITION_FILES, sagas
from tests.support.mutations import mutants

SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "byte order mark": lambda text: text.encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "Windows-1252 comment": lambda text: f"# Géré par l’équipe\n{text}".encode("cp1252"),
    "blank lines and trailing spaces": lambda text: text.replace("\n", "  \n\n").encode(),
    "trailing tabs": lambda text: text.replace("\n", "\t\n").encode(),
    "no last line break": lambda text: text.rstrip().encode(),
    "document marks": lambda text: f"---\n{text}\n---\n".encode(),
    "pasted from a web page": lambda text: text.replace("  ", "\xa0\xa0").replace(": ", ":\xa0").encode(),
    "pasted from a chat": lambda text: f"```yaml\r\n{text}```\n".encode(),
    "JSON": lambda text: json.dumps(yaml.safe_load(text), indent=2).encode(),
    "JSON with tabs": lambda text: json.dumps(yaml.safe_load(text), indent="\t").encode(),
    "sorted keys": lambda text: yaml.safe_dump(yaml.safe_load(text)).encode(),
}


@pytest.mark.parametrize("variant", SAVED)
def test_definitions_as_people_save_them_give_the_clean_result(tmp_path, variant):
    case = CASES / "orchestrator"
    for path in (case / "definitions").iterdir():
        (tmp_path / f"{path.stem}.YML").write_bytes(SAVED[variant](path.read_text()))
    (tmp_path / "._order.yaml").write_bytes(b"\0\5\x16\7")
    (tmp_path / "order.yaml~").write_text("an editor's backup")
    clean = sagas(case / "definitions", case / "traffic.jsonl")
    assert len(clean) == 40
    assert sagas(tmp_path, case / "traffic.jsonl") == clean


@pytest.mark.parametrize(
    ("written", "fitting", "other"),
    [
        ("NO", '"NO"', "false"),
        ("on", '"on"', "true"),
        ("007", '"007"', "7"),
        ("1e3", '"1e3"', "1000"),
        ("12:30", '"12:30"', "750"),
        ("2026-01-02", '"2026-01-02"', '"2026-01-02T00:00:00"'),
        ("7", "7", "70"),
        ("'7'", "7.0", '"07"'),
        ("1.10", "1.1", "1.11"),
        ("True", "true", "1"),
        ("'null'", '"null"', "null"),
        ("''", '""', "null"),
        ("9007199254740993", "9007199254740993", "9007199254740992"),
        ("{prefix: [ERR_, FAIL]}", '"FAILED"', '"NO_ERR_"'),
        (r"[OK, {pattern: '^5\d\d$'}]", "503", "5030"),
    ],
)
def test_a_value_in_where_means_what_was_written(written, fitting, other):
    text = (
        f"version: 1\nsaga: s\nid: id\nsteps:\n- name: on\n  completed:\n    topic: no\n    where:\n      on: {written}"
    )
    catalog = Catalog([parse_definition(DefinitionFile("s.yaml", text))])
    records = (Record("no", 0, 0, 1, value=f'{{"id": 1, "on": {value}}}'.encode()) for value in (fitting, other))
    assert [catalog.read(each).outcome for each in records] == ["matched", "unmatched"]


def test_anchors_merges_and_own_keys_work_and_every_topic_takes_the_prefix(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "version: 1\nsaga: s\nid: id\nx-reply: &reply {topic: replies, error: why}\n"
        "steps: [{name: a, started: asks, completed: {<<: *reply, has: ok}, failed: {<<: *reply, topic: faults}}]\n"
        "dead_letters: [{topic: dlq, format: spring, retry_to: again, poison_topic: poison}]"
    )
    (definition,) = load_definitions(tmp_path / "s.yaml", "test.")
    source = definition.dead_letters[0]
    assert definition.topics == {"test.asks", "test.replies", "test.faults", "test.dlq"}
    assert (source.retry_to, source.poison_topic) == ("test.again", "test.poison")
    assert definition.steps["a"].signals["failed"][0].error.path == "why"


@pytest.mark.parametrize(
    ("spellings", "span"),
    [
        (["5m", "5 min", "5 Minutes", "PT5M", "pt300s", " 300 s ", "4m60s"], 5 * MINUTE),
        (["1h30m", "1.5h", "1 hour 30 minutes", "PT1H30M"], 90 * MINUTE),
        (["250ms", "0.25s", "PT0.25S"], 250 * MILLISECOND),
        (["1w", "7d", "P7D", "P1W", "P6DT24H"], 7 * DAY),
        (["1 sec"], SECOND),
    ],
)
def test_durations_as_people_write_them(spellings, span):
    assert {parse_duration(each) for each in spellings} == {span}


@pytest.mark.parametrize("text", ["", "5", "m", "-5m", "P5M", "PT", "1,5h", "5 months", "1e3s", "0ms", "40000d"])
def test_an_unclear_duration_is_refused(text):
    with pytest.raises(ValueError, match=r"not a duration|out of range"):
        parse_duration(text)


@pytest.mark.slow
def test_a_damaged_definition_is_read_or_refused_with_its_place(tmp_path):
    path = tmp_path / "fuzzed.yaml"
    outcomes = Counter()
    for content in mutants([each.read_bytes() for each in DEFINITION_FILES], 800, seed=3):
        path.write_bytes(content)
        try:
            outcomes["read"] += len(Catalog(load_definitions(path)).definitions)
        except InputError as refusal:
            outcomes["refused" if re.match(rb".*fuzzed\.yaml:\d+: \S", str(refusal).encode()) else content] += 1
    assert outcomes.keys() == {"read", "refused"}

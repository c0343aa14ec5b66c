import gzip
import io
import json
import random
import re
import sys
from collections import Counter
from types import SimpleNamespace

import pytest

from saga_monitor.config import dump_files
from saga_monitor.config.dumps import dump_line, read_dumps
from saga_monitor.config.errors import InputError
from saga_monitor.domain.record import Record
from tests.config.cases import CASES, NOW
from tests.support.mutations import mutants

ENTRY = {"topic": "t", "partition": 0, "offset": 9, "ts": 5, "key": None, "payload": '{"name": "Zoë\u2028😀"}'}
LINE = json.dumps(ENTRY, ensure_ascii=False) + "\n"
CLEAN = "".join((CASES / "parallel-cloudevents" / "traffic.jsonl").read_text().splitlines(keepends=True)[:9]) + LINE
ENTRIES = [json.loads(line) for line in CLEAN.split("\n")[:-1]]
RPK_ENTRIES = [
    {
        "topic": entry["topic"],
        **({"key": entry["key"]} if entry["key"] else {}),
        "value": entry["payload"],
        "headers": [
            {"key": name, "value": value}
            for name, value in zip(entry.get("headers", [])[::2], entry.get("headers", [])[1::2], strict=True)
        ],
        "timestamp": entry["ts"],
        "partition": entry["partition"],
        "offset": entry["offset"],
    }
    for entry in ENTRIES
]
LOG = '%3|1772442000.123|FAIL|rdkafka#consumer-1| [thrd:broker:9092/1]: "broker": Connect failed\n'
REMARK = "% Reached end of topic t [0] at offset 10\n"

SAVED = {
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "joined files with byte order marks": ("\ufeff" + CLEAN.replace("\n", "\n\ufeff")).encode(),
    "PowerShell": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "blank lines": ("\n" + CLEAN.replace("\n", " \n\t\r\n\n")).encode(),
    "no last line break": CLEAN.rstrip().encode(),
    "kcat's remarks": (CLEAN + "% Reached end of topic t [0] at offset 10: exiting\n").encode(),
    "librdkafka's logs": ("\ufeff" + LOG + CLEAN.replace("\n", "\n" + LOG + REMARK)).encode(),
    "logs among jq's lines": (json.dumps(ENTRIES, indent=2).replace("},\n", "},\n" + LOG)).encode(),
    "rpk": "".join(json.dumps(entry, indent=2) + "\n" for entry in RPK_ENTRIES).encode(),
    "rpk --pretty-print=false": "".join(json.dumps(entry) + "\n" for entry in RPK_ENTRIES).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of UTF-16": gzip.compress(CLEAN.encode("utf-16")),
    "joined gzip files": gzip.compress(CLEAN[:99].encode()) + gzip.compress(CLEAN[99:].encode()),
    "jq": "".join(json.dumps(entry, indent=2) + "\n" for entry in ENTRIES).encode("utf-8-sig"),
    "jq --slurp": json.dumps(ENTRIES, indent=2).encode(),
    "jq --slurp --compact": json.dumps(ENTRIES).encode(),
}


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        (tmp_path / "dump").write_bytes(content)
        warnings = []
        return list(read_dumps([str(tmp_path / "dump")], NOW, warn=warnings.append)), warnings

    return read_content


def changed(**fields):
    return json.dumps(ENTRY | fields).encode()


@pytest.mark.parametrize("variant", SAVED)
def test_dumps_as_people_save_them_give_the_clean_records(read, variant, monkeypatch):
    clean, _ = read(CLEAN.encode())
    assert (len(clean), clean[-1].value) == (10, ENTRY["payload"].encode())
    assert read(SAVED[variant]) == (clean, [])
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BufferedReader(io.BytesIO(SAVED[variant]), 1)))
    assert list(read_dumps(["-"], NOW, warn=pytest.fail)) == clean


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_a_last_line_cut_off_anywhere_is_left_out_with_a_warning(read, encoding):
    whole, width = LINE.encode(encoding), len("x".encode(encoding))
    for cut in range(width, len(whole) - 2 * width):
        records, warnings = read(whole * 2 + whole[:cut])
        assert len(records) == 2
        assert len(warnings) == 1
        assert warnings[0].endswith("dump:3: the last line is cut off, and was left out")


def test_a_last_line_that_is_whole_but_wrong_is_not_passed_over(read):
    with pytest.raises(InputError, match="dump:2: "):
        read((LINE + LINE.replace('"}\n', '",}\n')).encode())


@pytest.mark.parametrize("log", [LOG, REMARK, REMARK + LOG])
def test_a_log_line_may_break_into_a_record_anywhere(read, log):
    line = changed(payload="# 5% of it") + b"\n"
    clean = read(line * 2)
    for cut in range(len(line)):
        assert read(line[:cut] + log.encode() + line[cut:] + line) == clean, cut


def test_a_record_that_quotes_a_log_line_keeps_it(read):
    [record], _ = read(changed(payload=LOG + REMARK) + b"\r\n")
    assert record.value == (LOG + REMARK).encode()


def test_a_wrong_line_among_logs_is_refused_with_its_own_number(read):
    with pytest.raises(InputError, match=r"dump:4: .*not JSON"):
        read((LOG + LINE[:20] + REMARK + LINE[20:] + "%garbage\n" + LINE).encode())


def test_kcat_giving_up_gets_a_warning(read):
    records, (warning,) = read((LINE + "% ERROR: Failed to format message in t [0]: terminating\n").encode())
    assert len(records) == 1
    assert "dump:2: kcat stopped here with an error" in warning


def test_rpk_leaves_out_a_null_key_and_value(read):
    line = b'{"topic": "t", "timestamp": 5, "partition": 1, "offset": 2}'
    assert read(line) == ([Record("t", 1, 2, 5000, None, None, (), 5)], [])


def test_bytes_that_rpk_replaced_get_one_warning(read):
    line = json.dumps(RPK_ENTRIES[0] | {"value": "\0\0\0\0\7\ufffd"}).encode() + b"\n"
    _, (warning,) = read(line * 2)
    assert "dump:1: rpk replaced bytes" in warning


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"value_size": 3}, "without --meta-only"),
        ({"message": "x"}, "it has no 'value'"),
        ({"timestamp": "today"}, "'timestamp' is not a whole number"),
        ({"headers": [{"value": "x"}]}, "its 'headers' are not"),
    ],
)
def test_a_wrong_record_of_rpk_is_refused_with_its_first_line(read, fields, cause):
    entry = {"topic": "t", "timestamp": 5, "partition": 1, "offset": 2} | fields
    with pytest.raises(InputError, match=f"dump:2: not a record of `rpk topic consume`: .*{cause}"):
        read((LINE + json.dumps(entry, indent=2)).encode())


def test_an_empty_dump_gets_a_warning(read):
    records, (warning,) = read(b"\n")
    assert (records, warning.rpartition(": ")[2]) == ([], "the dump has no records")


def test_a_gzip_file_that_is_cut_off_gives_what_it_holds(read):
    clean, _ = read(CLEAN.encode())
    records, warnings = read(SAVED["gzip"][:-60])
    assert records == clean[: max(len(records), 1)]
    assert "the gzip file is cut off" in warnings[0]


def test_progress_counts_the_bytes_of_the_files(tmp_path):
    for name in ("gzip", "PowerShell"):
        (tmp_path / name).write_bytes(SAVED[name])
    taken = []
    records = read_dumps([str(each) for each in tmp_path.iterdir()], NOW, warn=pytest.fail, advance=taken.append)
    assert (len(list(records)), sum(taken)) == (20, len(SAVED["gzip"] + SAVED["PowerShell"]))


def test_binary_values_as_kcat_prints_them(read):
    line = b'{"topic":"t","partition":1,"offset":2,"ts":-1,'
    line += b'"headers":["a","\xff","a",null],"key":"","payload":"\\u0000\x80"}'
    assert read(line) == ([Record("t", 1, 2, NOW, b"", b"\0\x80", (("a", b"\xff"), ("a", None)), -1)], [])


@pytest.mark.parametrize(
    ("line", "part", "expected"),
    [
        (changed(payload={"id": 2**64 + 1}), "value", b'{"id": 18446744073709551617}'),
        (changed(payload="\ud800"), "value", b"\\ud800"),
        (changed(payload=None), "value", None),
        (changed(offset="12"), "offset", 12),
        (changed(offset=12.0), "offset", 12),
        (changed(key=42), "key", b"42"),
        (changed(headers={"a": "b"}), "headers", (("a", b"b"),)),
        (changed(ts=1_772_452_792_000_000), "time", NOW),
        (changed(ts=None), "time", NOW),
        (changed(payload="x" * 11_000_000), "offset", 9),
    ],
    ids=[
        "decoded value",
        "lone surrogate",
        "tombstone",
        "text",
        "float",
        "number key",
        "header map",
        "µs",
        "no time",
        "huge value",
    ],
)
def test_untidy_lines(read, line, part, expected):
    assert getattr(read(line)[0][0], part) == expected


def test_a_written_line_is_valid_json_and_is_read_back_byte_for_byte(read):
    chance = random.Random(5)
    tricky = [
        None,
        b"",
        b"\\udc80",
        b"\\\x80",
        b"\xed\xa0\x80",
        b"\xef\xbb\xbf",
        "é\u2028\r\n".encode(),
        bytes(range(256)),
    ]
    parts = tricky + [chance.randbytes(chance.randrange(40)) for _ in range(300)]
    records = [Record("t", 3, 2**62, 5000, part, part, (("é", part), ("é", None)), 5) for part in parts]
    lines = [dump_line(each) for each in records]
    assert all(json.loads(line.decode()) for line in lines)
    assert read(b"".join(lines)) == (records, [])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"order-1 paid", "it is not JSON"),
        (LINE[:30].encode(), "it is not JSON"),
        (b"7", "not a JSON object"),
        (b'{"order_id": 1}', "it has no 'topic'"),
        (b'{"topic": "t", "value": "x"}', "it has no 'payload'"),
        (changed(topic="a\0"), "not a topic's name"),
        (changed(offset=None), "it has no 'offset'"),
        (changed(offset=2**63), "'offset' is not a whole number in range"),
        (changed(partition=True), "'partition' is not a whole number"),
        (changed(ts="today"), "'ts' is not a whole number"),
        (changed(headers=["lone"]), "names and values by turns"),
        (b'{"a":' * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_line_is_refused_with_its_number(read, line, cause):
    with pytest.raises(InputError, match=f"dump:2: not a line of `kcat -C -J`: .*{cause}"):
        read(LINE.encode() + line + b"\n" + LINE.encode())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"topic,offset\n", "dump:1: not a line"),
        (b"PK\x03\x04....", "this is a zip file"),
        (b"\x1f\x8b\x07" + bytes(20), "the gzip file is damaged"),
        (gzip.compress(b"{" * 2**21), "a line is longer than 1 MB"),
    ],
    ids=["CSV", "zip", "damaged gzip", "endless line"],
)
def test_a_file_that_is_no_dump_is_refused(read, content, cause, monkeypatch):
    monkeypatch.setattr(dump_files, "LONGEST_LINE", 2**20)
    with pytest.raises(InputError, match=cause):
        read(content)


RECORD_LINE = b'{"topic": "t", "partition": 0, "offset": 0, "payload": "%b"}\n'


@pytest.mark.parametrize(
    ("unit", "cause"),
    [(b"{", "has a line of over"), (b" " * 200 + b"\n", "holds over"), (RECORD_LINE % (b"x" * 2**16), "holds over")],
    ids=["one endless line", "empty lines", "large records"],
)
def test_a_gzip_file_that_unpacks_beyond_reason_is_refused_early(tmp_path, unit, cause, monkeypatch):
    monkeypatch.setattr(dump_files, "_EXPANDED_BYTES", 2**22)
    monkeypatch.setattr(dump_files, "_EXPANDED_LINE", 2**20)
    packed = gzip.compress(unit * (2**21 // len(unit))) * 1300
    (tmp_path / "dump").write_bytes(packed)
    taken = []
    with pytest.raises(InputError, match=f"unpacks to over 100 times its size, and {cause}.*unpack it first"):
        list(read_dumps([str(tmp_path / "dump")], NOW, warn=pytest.fail, advance=taken.append))
    assert sum(taken) < len(packed) / 4


def test_a_gzip_file_of_countless_tiny_objects_is_refused_before_any_is_decoded(tmp_path):
    (tmp_path / "dump").write_bytes(gzip.compress(RECORD_LINE % (b"[%b{}]" % (b"{}," * 1_000_000))))
    with pytest.raises(InputError, match="holds over 48 MB"):
        next(iter(read_dumps([str(tmp_path / "dump")], NOW, warn=pytest.fail)))


def test_a_gzip_file_of_ordinary_traffic_has_no_such_limit(read, monkeypatch):
    monkeypatch.setattr(dump_files, "_EXPANDED_BYTES", 1)
    records, _ = read(gzip.compress(b"".join(RECORD_LINE % (b"%d" % number**3) for number in range(500))))
    assert len(records) == 500


@pytest.mark.parametrize(("name", "cause"), [("gone", "No such file"), ("", "Is a directory")])
def test_a_path_that_cannot_be_read_is_named(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"cannot read the dump: {cause}"):
        list(read_dumps([str(tmp_path / name)], NOW, warn=pytest.fail))


@pytest.mark.slow
def test_a_damaged_dump_is_read_or_refused_with_its_place(read):
    outcomes = Counter()
    for content in mutants(
        [SAVED[name] for name in ("CRLF", "PowerShell", "gzip", "jq", "rpk", "librdkafka's logs")], 3000, seed=11
    ):
        try:
            records, _ = read(content)
        except InputError as refusal:
            outcomes["refused" if re.match(rb".*dump(:\d+)?: \S", str(refusal).encode()) else content] += 1
        else:
            outcomes["read"] += 1
            assert read(b"".join(map(dump_line, records)))[0] == records, content
    assert outcomes.keys() == {"read", "refused"}

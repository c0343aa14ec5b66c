import pytest

from saga_monitor.domain.times import DAY, SECOND, kafka_time, parse_instant, record_time
from tests.support.builders import START, catalog_of, record


def definition(match="t", id="id", more=""):
    return f"version: 1\nsaga: s\nid: {id}\n{more}\nsteps:\n  - name: a\n    completed: {match}"


def read(text, **parts):
    return catalog_of(text).read(record("t", **parts))


@pytest.mark.parametrize(
    ("id", "parts", "expected"),
    [
        ("id", {"raw": b'{"id": 123456789012345678901234567890}'}, "123456789012345678901234567890"),
        ("id", {"raw": b'{"id": 42.0}'}, "42"),
        ("id", {"raw": b'{"id": "\\ud800", "x": NaN}'}, "\\ud800"),
        ("id", {"raw": b'\xef\xbb\xbf{"id": "a"}'}, "a"),
        ("id", {"raw": b'{"schema": {}, "payload": {"id": "a"}}'}, "a"),
        ("a.0.b", {"raw": b'{"a": "[{\\"b\\": 7}]"}'}, "7"),
        ("a.b", {"raw": b'{"a.b": 7}'}, "7"),
        ("[x, y, id]", {"x": None, "y": ""}, "a"),
        ("$key", {"key": b"k", "raw": b"not JSON"}, "k"),
        ("$key.n", {"key": b'{"schema": {}, "payload": {"n": 5}}'}, "5"),
        ("$headers.a.b", {"headers": [("a.b", b"first"), ("a.b", b"last")]}, "last"),
    ],
)
def test_an_id_is_exact_text(id, parts, expected):
    assert [event.saga_id for event in read(definition(id=id), **parts).events] == [expected]


def test_a_key_that_java_wrote_as_a_long():
    reading = read(definition(id="$key", more="key_format: long"), key=(2**60 + 1).to_bytes(8, "big"))
    assert reading.events[0].saga_id == str(2**60 + 1)


@pytest.mark.parametrize(
    ("test", "fits", "does_not"),
    [
        ("where: {n: 7}", {"n": "7"}, {"n": "07"}),
        ("where: {n: 'true'}", {"n": True}, {"n": 1}),
        ("where: {n: [a, b], m: c}", {"n": "b", "m": "c"}, {"n": "b"}),
        ("where: {n: {prefix: pay.}}", {"n": "pay.ok"}, {"n": "repay.ok"}),
        ("where: {n: {pattern: '^v[0-9]$'}}", {"n": "v1"}, {"n": "v12"}),
        ("has: n", {"n": False}, {"n": None}),
        ("lacks: n", {"n": None}, {"n": 0}),
    ],
)
def test_conditions(test, fits, does_not):
    catalog = catalog_of(definition(f"{{topic: t, {test}}}"))
    outcomes = [catalog.read(record("t", **fields)).outcome for fields in (fits, does_not, fits)]
    assert outcomes == ["matched", "unmatched", "matched"]


def test_a_value_that_cannot_be_read_does_not_lack_anything():
    assert read(definition("{topic: t, lacks: reason}", id="$key"), key=b"k", raw=b"{").outcome == "unreadable"


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (b"{", "not JSON"),
        (b"{}", "saga id (id) is missing"),
        (b'{"id": []}', "an object or a list"),
        (b'{"id": "%s"}' % (b"x" * 513), "limit is 512"),
        (b'{"id": "a", "x": %s}' % (b"[" * 100 + b"]" * 100), "deeper than 100"),
        (b"[" * 100_000, "deeper than 100"),
        (b'{"id": "a", "x": "%s"}' % (b"x" * 10 * 2**20), "limit is 10 MB"),
    ],
    ids=range(7),
)
def test_a_record_is_unreadable_with_its_reason(raw, reason):
    reading = read(definition(), raw=raw)
    assert reading.outcome == "unreadable"
    assert reason in reading.reason


def test_a_record_at_the_limits_is_read():
    assert read(definition(), raw=b'{"id": "%s", "x": %s}' % (b"x" * 512, b"[" * 99 + b"]" * 99)).outcome == "matched"


@pytest.mark.parametrize(
    "written",
    ["2026-03-02T09:00:00", "2026-03-02 10:00:00+01:00", 1772442000, "1772442000000", 1772442000 * 10**6, START * 1000],
)
def test_a_time_is_read_in_any_usual_form(written):
    assert parse_instant(written) == START


@pytest.mark.parametrize("written", [None, 0, "soon", True, -5, "0001-01-01T00:00:00Z", (START + DAY) // SECOND + 1])
def test_the_kafka_time_stands_in_for_a_time_that_cannot_be_believed(written):
    assert record_time(written, START) == START


@pytest.mark.parametrize("timestamp", [None, -1, START, START // 1000 + 60_000])
def test_the_arrival_stands_in_for_a_timestamp_that_is_missing_or_in_the_future(timestamp):
    assert kafka_time(timestamp, START) == START

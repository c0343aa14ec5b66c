"""Records that have broken similar tools, from Kafka to the API, on both stores."""

import base64
import json
import subprocess
import time

import msgpack
import pytest

from harness.servers import find_program, wait_until
from tests.clusters.shop import Shop, states


def paid(order_id, more=""):
    return f'{{"order_id": {order_id}, "status": "PAID"{more}}}'.encode("utf-8", "surrogateescape")


HEADERS = [("same", b"1"), ("same", b"2"), ("null", None), ("binary", b"\xff\0"), ("", b""), ("é", "é".encode())]
ODD_HEADER_NAMES = {"odd-first": [b"\xff=1", b"a=2"], "odd-last": [b"a=2", b"\xff=1"]}
TRACKED = {
    "9223372036854775807": {"value": paid(2**63 - 1)},
    "9223372036854775806": {"value": paid(2**63 - 2)},
    str(10**40 + 1): {"value": paid(10**40 + 1)},
    "headers": {"value": paid('"headers"'), "headers": HEADERS, "key": b"\xff\xfe\0"},
    "mark": {"value": b"\xef\xbb\xbf" + paid('"mark"')},
    "utf-16": {"value": paid('"utf-16"').decode().encode("utf-16")},
    "twice": {"value": json.dumps(paid('"twice"').decode()).encode()},
    "messagepack": {"value": msgpack.packb({"order_id": "messagepack", "status": "PAID"})},
    "numbers": {"value": paid('"numbers"', f', "a": NaN, "b": -Infinity, "c": 1e999, "d": {"9" * 5000}')},
    "text": {"value": paid('"text"', ', "a": "\\u0000\\ud800", "\\u0000": "raw \0 \udcff"')},
    "nul\0": {"value": paid('"nul\\u0000"')},
    "lone\\ud800": {"value": paid('"lone\\ud800"')},
    "a/b?c#d%2F <b>'\"\n😀": {"value": paid(json.dumps("a/b?c#d%2F <b>'\"\n😀"))},
    "😀" * 512: {"value": paid(json.dumps("😀" * 512))},
    "no-time": {"value": paid('"no-time"'), "timestamp": -1},
    "deep": {"value": paid('"deep"', ', "a": ' + "[" * 99 + "]" * 99)},
    "large": {"value": paid('"large"', f', "a": "{"x" * 9_000_000}"')},
}
UNREADABLE = [
    (None, "tombstone"),
    (b"", "not JSON"),
    (b"<order/>", "not JSON"),
    (b"\xff\xd8\xff\xe0\0", "not JSON"),
    (paid('"cut"')[:-3], "not JSON"),
    (b"\0\0\0\0\x07\x02", "SCHEMA_REGISTRY_URL"),
    (paid("null"), "is missing"),
    (paid("{}"), "an object or a list"),
    (paid(f'"{"x" * 513}"'), "the limit is 512"),
    (paid('"too-deep"', ', "a": ' + "[" * 100 + "]" * 100), "deeper than 100"),
    (b"[" * 500_000, "deeper than 100"),
    (paid('"too-large"', f', "a": "{"x" * 11_000_000}"'), "the limit is 10 MB"),
]


@pytest.fixture(scope="module")
def untidy(kafka, tmp_path_factory):
    shop = Shop(kafka, tmp_path_factory.mktemp("untidy"))
    for parts in TRACKED.values():
        shop.send(shop.events, **parts)
    shop.reasons = {shop.send(shop.events, value): reason for value, reason in UNREADABLE}
    shop.send(shop.commands, None, key=b"tombstone")
    shop.send(shop.commands, {"order_id": "future"}, timestamp=int(time.time() + 1800) * 1000)
    # Python's client cannot write a header's name that is not UTF-8.
    kcat = [find_program("kcat", install="kcat"), "-P", "-b", kafka.address, "-t", shop.events]
    for saga_id, headers in ODD_HEADER_NAMES.items():
        subprocess.run(
            [*kcat, *(b"-H" + each for each in headers)], input=paid(f'"{saga_id}"'), check=True, timeout=120
        )
    shop.pay("last")
    return shop


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def monitor(request, untidy):
    database = request.getfixturevalue("postgres").create_store() if request.param == "postgres" else None
    with untidy.monitor(DATABASE_URL=database, DATA_DIR=untidy.folder / request.param) as monitor:
        monitor.start("up")
        wait_until(lambda: {"last", "future"} <= states(monitor).keys(), "the records behind the untidy ones")
        yield monitor


def test_a_record_whose_id_can_be_read_is_tracked(monitor):
    completed = dict.fromkeys([*TRACKED, *ODD_HEADER_NAMES, "last"], "completed")
    assert states(monitor) == completed | {"tombstone": "started", "future": "started"}


def test_any_other_is_unreadable_with_its_reason(monitor, untidy):
    reasons = {each["offset"]: each["reason"] for each in monitor.api.items("/unreadable")}
    assert reasons.keys() == untidy.reasons.keys()
    assert [(offset, reason) for offset, reason in reasons.items() if untidy.reasons[offset] not in reason] == []


def as_bytes(content):
    return base64.b64decode(content["base64"]) if isinstance(content, dict) else content and content.encode()


def test_the_api_gives_back_every_byte(monitor):
    for saga_id, parts in TRACKED.items():
        (event,) = monitor.api.saga("order", saga_id)["events"]
        assert as_bytes(event["value"]) == parts["value"], saga_id
    (event,) = monitor.api.saga("order", "headers")["events"]
    assert as_bytes(event["key"]) == TRACKED["headers"]["key"]
    assert [(name, as_bytes(value) if value != "" else b"") for name, value in event["headers"]] == HEADERS


def test_a_header_whose_name_is_not_text_costs_only_itself(monitor):
    for saga_id in ODD_HEADER_NAMES:
        assert monitor.api.saga("order", saga_id)["events"][0]["headers"] == [["a", "2"]]


def test_search_finds_an_untidy_id(monitor):
    for saga_id in TRACKED:
        assert ("order", saga_id) in monitor.api.sagas(q=saga_id)

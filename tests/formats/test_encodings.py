import json
import math
from decimal import Decimal

import msgpack
import pytest

from saga_monitor.domain.record import UnreadableError
from saga_monitor.domain.values import PastLimitError, to_json
from saga_monitor.formats.decoding import build_decoder
from tests.support.serialized import LONG_ID, ORDER_PROTO, Order, Refund, bare_avro, order_in, record, serialized

CHAIN = {"type": "record", "name": "Link", "fields": [{"name": "next", "type": ["null", "Link"]}]}


@pytest.fixture
def decode(registry):
    return build_decoder([], registry.url)


def event_schema(name):
    return {"type": "record", "name": name, "namespace": "shop", "fields": [{"name": "id", "type": "string"}]}


@pytest.mark.parametrize("in_header", [False, True], ids=["id in the value", "GUID in a header"])
@pytest.mark.parametrize("encoding", ["avro", "protobuf", "json_schema"])
def test_what_the_official_serializers_write_needs_only_the_registry(registry, decode, encoding, in_header):
    written = serialized(registry, encoding, order_in(encoding, LONG_ID), in_header=in_header)
    value = decode(written)
    assert bool(written.headers) == in_header
    assert (value["order_id"], value["status"]) == (LONG_ID, "PAID")


def test_avro_values_keep_every_digit_and_survive_a_time_out_of_range(registry, decode):
    order = order_in("avro", 1) | {
        "total": Decimal("-123456789012345678901234567890123456.70"),
        "at": 1_772_452_792_000_000_000,
        "weights": {"box": [0.1, math.inf]},
        "blob": b"\xff\x00",
    }
    assert to_json(decode(serialized(registry, "avro", order))) == (
        '{"order_id": 1, "status": "PAID", "note": null, "total": -123456789012345678901234567890123456.70, '
        '"at": 1772452792000000000, "weights": {"box": [0.1, Infinity]}, "blob": "/wA="}'
    )


def test_avro_text_that_is_not_utf8_does_not_cost_the_record(registry, decode):
    frame = registry.register("s", json.dumps(event_schema("Paid")))
    assert decode(record(frame + b"\x04a\xff")) == {"id": "a\udcff"}


def test_an_avro_union_of_referenced_events_says_which_one_a_record_is(registry, decode):
    events = [event_schema("Paid"), event_schema("Declined")]
    for each in events:
        registry.register(each["name"], json.dumps(each))
    references = [{"name": f"shop.{each['name']}", "subject": each["name"], "version": 1} for each in events]
    frame = registry.register("all", '["shop.Paid", "shop.Declined"]', references=references)
    value = decode(record(frame + bare_avro(events, ("shop.Declined", {"id": "7"}))))
    assert (to_json(value), value["$type"]) == ('{"id": "7"}', "shop.Declined")


def test_an_avro_value_whose_first_byte_is_a_brace_is_not_taken_for_json(registry, decode):
    written = serialized(registry, "avro", order_in("avro", -62), in_header=True)
    assert written.value.startswith(b"{")
    assert decode(written)["order_id"] == -62


@pytest.mark.parametrize("links", [100, 2_000_000])
def test_an_avro_chain_past_the_nesting_limit_is_unreadable(registry, decode, links):
    frame = registry.register("chain", json.dumps(CHAIN))
    assert decode(record(frame + b"\x02" * 99 + b"\0"))["next"]
    with pytest.raises(PastLimitError, match="deeper than 100"):
        decode(record(frame + b"\x02" * links + b"\0"))


def test_an_avro_array_that_could_fill_the_memory_from_a_few_bytes_is_refused(registry, decode):
    frame = registry.register("nulls", '{"type": "array", "items": "null"}')
    with pytest.raises(UnreadableError, match="array of nulls"):
        decode(record(frame + b"\xfe\xff\xff\xff\xff\x7f"))


@pytest.mark.parametrize("change", [lambda data: data[:-1], lambda data: data + b"\0"], ids=["short", "long"])
@pytest.mark.parametrize("encoding", ["avro", "protobuf"])
def test_bytes_that_do_not_fit_their_schema_are_unreadable(registry, decode, encoding, change):
    with pytest.raises(UnreadableError, match="does not fit its"):
        decode(record(change(serialized(registry, encoding, order_in(encoding, 5)).value)))


def test_protobuf_values_read_like_json(registry, decode):
    order = Order(order_id=LONG_ID, total={"cents": 5}, lines={2: "b"}, weights=[0.5], coupon={"value": "X"})
    order.at.FromJsonString("2026-03-02T12:00:00.250Z")
    order.extra.update({"gift": True, "tags": ["a", None]})
    order.detail.Pack(Refund(refund_id="r1"))
    order.tax.value, order.tax.scale = b"\xff\x85", 2
    value = decode(serialized(registry, "protobuf", order))
    assert value == {
        "order_id": LONG_ID,
        "status": "PLACED",
        "total": {"cents": 5},
        "at": "2026-03-02T12:00:00.250Z",
        "lines": {"2": "b"},
        "weights": [Decimal("0.5")],
        "coupon": "X",
        "extra": {"gift": True, "tags": ["a", None]},
        "detail": {"refund_id": "r1"},
        "tax": Decimal("-1.23"),
    }
    assert (value["$type"], value["detail"]["$type"]) == ("shop.Order", "shop.Payment.Refund")


def test_a_protobuf_time_out_of_range_does_not_cost_the_record(registry, decode):
    value = decode(serialized(registry, "protobuf", Order(order_id=1, at={"seconds": 2**60})))
    assert value["at"] == {"seconds": 2**60, "nanos": 0}


@pytest.mark.parametrize("in_header", [False, True])
def test_the_frame_picks_a_nested_protobuf_message(registry, decode, in_header):
    assert decode(serialized(registry, "protobuf", Refund(refund_id="r1"), in_header=in_header)) == {"refund_id": "r1"}


def test_a_protobuf_schema_that_the_registry_gives_as_text_is_compiled(registry, decode):
    (_, order), (name, money) = ORDER_PROTO
    registry.register(name, money.decode(), "PROTOBUF")
    frame = registry.register("orders", order.decode(), "PROTOBUF", [{"name": name, "subject": name, "version": 1}])
    value = decode(record(frame + b"\0" + Order(order_id=3, total={"currency": "EUR"}).SerializeToString()))
    assert value == {"order_id": 3, "status": "PLACED", "total": {"cents": 0, "currency": "EUR"}}


def test_a_reference_cannot_name_a_file_outside_the_compilers_folder(registry, decode, tmp_path):
    name = f"../../..{tmp_path}/written.proto"
    registry.register("other", 'syntax = "proto3";', "PROTOBUF")
    frame = registry.register("s", "message A {}", "PROTOBUF", [{"name": name, "subject": "other", "version": 1}])
    with pytest.raises(UnreadableError, match="not a plain, relative path"):
        decode(record(frame + b"\0"))
    assert not list(tmp_path.iterdir())


def test_a_messagepack_map_is_recognised_on_any_topic():
    packed = msgpack.packb({"id": 2**64 - 1, 7: [0.25, None, b"raw"], "at": msgpack.Timestamp(60)})
    assert build_decoder([], None)(record(packed)) == {
        "id": 2**64 - 1,
        "7": [Decimal("0.25"), None, "raw"],
        "at": "1970-01-01T00:01:00+00:00",
    }


@pytest.mark.parametrize("levels", [101, 1_000_000])
def test_messagepack_past_the_nesting_limit_is_unreadable(levels):
    with pytest.raises(PastLimitError, match="deeper than 100"):
        build_decoder([], None)(record(b"\x81\xa1a" * levels + b"\x01"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ['{"id": "é"}', json.dumps('{"id": "é"}')], ids=["once", "encoded twice"])
def test_json_in_any_encoding_never_asks_the_registry(registry, decode, encoding, text):
    assert decode(record(text.encode(encoding))) == {"id": "é"}
    assert registry.requests == []


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (None, "tombstone"),
        (b"", "not JSON"),
        (b"\0\0", "not JSON"),
        (b"{oops", "not JSON"),
        (b"\x85\xa1a", "not whole MessagePack"),
        (b"\0\0\0\0\x07\x02", "schema 7 .* Set SCHEMA_REGISTRY_URL"),
    ],
)
def test_an_unreadable_value_says_why(value, reason):
    with pytest.raises(UnreadableError, match=reason):
        build_decoder([], None)(record(value))

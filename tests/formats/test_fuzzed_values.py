import json
from collections import Counter
from decimal import Decimal

import msgpack
import pytest

from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.domain.catalog import UNEXPECTED, Catalog
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.values import to_json
from saga_monitor.formats.decoding import build_decoder
from tests.formats.test_envelopes import CHANGES, CLOUD_EVENTS, EVENTUATE
from tests.support.mutations import mutants
from tests.support.serialized import Order, Refund, order_in, record, serialized

pytestmark = pytest.mark.slow

DEFINITION = """
version: 1
saga: order
id: [order_id, refund_id]
time: at
redact: [note, card]
steps: [{name: pay, completed: {topic: orders, lacks: $headers.ce_error, result: total}}]
"""


def avro_samples(registry):
    full = {"note": "hello", "total": Decimal("1.50"), "at": 1, "weights": {"a": [0.5]}, "blob": b"{}"}
    return [serialized(registry, "avro", order_in("avro", 7) | more).value for more in ({}, full)]


def protobuf_samples(registry):
    order = Order(order_id=7, note="hello", lines={1: "a"}, weights=[0.5], at={"seconds": 5}, parent={"order_id": 1})
    order.extra.update({"a": [1, None]})
    order.detail.Pack(Refund(refund_id="r"))
    order.tax.value, order.tax.scale = b"\x01", 2
    return [serialized(registry, "protobuf", each).value for each in (order, Refund(refund_id="r"))]


def messagepack_samples(_):
    return [msgpack.packb({"order_id": 7, "at": msgpack.Timestamp(60), 1: [0.5, b"x", {"note": "hello"}]})]


def json_samples(_):
    envelopes = [each.value for each in (*CLOUD_EVENTS.values(), *CHANGES.values(), EVENTUATE)]
    return [*envelopes, json.dumps({"order_id": 7, "at": 1.5}).encode("utf-16")]


@pytest.mark.parametrize("samples", [avro_samples, protobuf_samples, messagepack_samples, json_samples])
def test_damaged_values_are_tracked_or_unreadable_and_can_always_be_shown(registry, samples):
    definition = parse_definition(DefinitionFile("order.yaml", DEFINITION))
    catalog = Catalog([definition], build_decoder([definition], registry.url))
    outcomes = Counter()
    for value in mutants(samples(registry), 2000, seed=7):
        written = record(value)
        reading = catalog.read(written)
        outcomes[reading.outcome] += 1
        assert reading.events or reading.reason.encode(), value
        assert not reading.reason.startswith(UNEXPECTED), value
        for event in reading.events:
            assert event.saga_id.encode(), value
            assert to_json(event.value).encode(), value
            assert Redactor(catalog, [written]).record(written).value, value
    assert min(outcomes["matched"], outcomes["unreadable"]) > 50

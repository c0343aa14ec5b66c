"""Schemas, and records written with them by Confluent's own serializers."""

import io
import json
from pathlib import Path

import fastavro
from confluent_kafka.schema_registry import header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.message_factory import GetMessageClass

from saga_monitor.domain.record import Record
from saga_monitor.formats.protobuf_files import load_files

SCHEMAS = Path(__file__).parents[1] / "formats" / "schemas"
ORDER_AVRO = json.loads((SCHEMAS / "order.avsc").read_text())
ORDER_JSON = json.loads((SCHEMAS / "order.schema.json").read_text())
ORDER_PROTO = tuple((name, (SCHEMAS / name).read_bytes()) for name in ("shop/order.proto", "shop/money.proto"))
LONG_ID = 2**63 - 1

_orders = load_files(ORDER_PROTO)[-1].message_types_by_name
Order = GetMessageClass(_orders["Order"])
Refund = GetMessageClass(_orders["Payment"].nested_types_by_name["Refund"])


def record(value, topic="orders", headers=(), key=None):
    return Record(topic, 0, 0, 1_772_452_792_000_000, key, value, tuple(headers))


def bare_avro(schema, value):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, value)
    return out.getvalue()


def serialized(registry, encoding, value, topic="orders", *, in_header=False, schema=None):
    settings = {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    if encoding == "avro":
        serializer = AvroSerializer(registry.client(), json.dumps(schema or ORDER_AVRO), conf=settings)
    elif encoding == "protobuf":
        serializer = ProtobufSerializer(type(value), registry.client(), settings)
    else:
        serializer = JSONSerializer(json.dumps(ORDER_JSON), registry.client(), conf=settings)
    context = SerializationContext(topic, MessageField.VALUE, [])
    return record(serializer(value, context), topic, context.headers)


def order_in(encoding, order_id, status="PAID"):
    """An order as that encoding's serializer takes it."""
    fields = {"order_id": order_id, "status": status}
    return Order(**fields) if encoding == "protobuf" else fields

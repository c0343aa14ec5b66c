import json
import shutil

import msgpack
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from saga_monitor.config.definition_files import load_definitions, parse_definitions, read_definition_files
from saga_monitor.config.errors import InputError
from saga_monitor.domain.catalog import Catalog
from saga_monitor.formats.decoding import build_decoder
from saga_monitor.formats.protobuf_files import load_files
from tests.support.serialized import ORDER_AVRO, ORDER_PROTO, SCHEMAS, Order, bare_avro, order_in, record, serialized

DEFINITION = """version: 1
saga: {name}
id: [order_id, "0"]
steps: [{{name: pay, completed: orders}}]
formats:
  - {{topic: orders, {entry}}}
"""
AVRO = "format: avro, schema: schemas/order.avsc"
PROTOBUF = "format: protobuf, schema: schemas/shop/order.proto, message: Order"
JSON_SCHEMA = "format: json_schema, schema: schemas/order.schema.json"


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(SCHEMAS, tmp_path / "definitions" / "schemas")
    return tmp_path / "definitions"


def define(folder, entry, name="order"):
    (folder / f"{name}.yaml").write_text(DEFINITION.format(name=name, entry=entry))
    return folder


def outcome(definitions, written):
    reading = Catalog(definitions, build_decoder(definitions, None)).read(written)
    return reading.events[0].saga_id if reading.events else reading.reason


@pytest.mark.parametrize(
    ("entry", "value", "saga_id"),
    [
        (AVRO, bare_avro(ORDER_AVRO, order_in("avro", 7)), "7"),
        (AVRO, bare_avro(ORDER_AVRO, order_in("avro", 0, "PLACED")), "0"),
        (AVRO, b"\xc3\x01" + bytes(8) + bare_avro(ORDER_AVRO, order_in("avro", 7)), "7"),
        (AVRO, b'{"order_id": 7}', "7"),
        (AVRO, b"\x0e", "the value does not fit its Avro schema"),
        (PROTOBUF, Order(order_id=7).SerializeToString(), "7"),
        (JSON_SCHEMA, b'{"order_id": 7}', "7"),
        (JSON_SCHEMA, b'{"order_id": "secret"}', "the value breaks its JSON Schema at properties/order_id/type"),
        ("format: messagepack", msgpack.packb([7, "PAID"]), "7"),
    ],
)
def test_a_stored_definition_decodes_with_no_folder_and_no_registry(folder, entry, value, saga_id):
    files = read_definition_files(define(folder, entry), "prod.")
    shutil.rmtree(folder)
    definitions = [definition for definition, _ in parse_definitions(files).values()]
    assert outcome(definitions, record(value, "prod.orders")) == saga_id


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize("entry", [AVRO, PROTOBUF, JSON_SCHEMA])
def test_a_schema_file_stands_in_for_a_registry_that_cannot_be_reached(folder, registry, entry, in_header):
    encoding = entry.split()[1].rstrip(",")
    written = serialized(registry, encoding, order_in(encoding, 7), in_header=in_header)
    assert outcome(load_definitions(define(folder, entry)), written) == "7"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("entry", [AVRO, PROTOBUF])
def test_schema_files_saved_on_windows(folder, registry, entry, encoding):
    for path in (*folder.rglob("*.avsc"), *folder.rglob("*.proto")):
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    name = entry.split()[1].rstrip(",")
    written = serialized(registry, name, order_in(name, 7))
    assert outcome(load_definitions(define(folder, entry.replace("/", "\\"))), written) == "7"


def test_a_compiled_descriptor_set_serves_as_the_schema(folder):
    compiled = FileDescriptorSet()
    for file in load_files(ORDER_PROTO):
        compiled.file.add().ParseFromString(file.serialized_pb)
    (folder / "order.binpb").write_bytes(compiled.SerializeToString())
    definitions = load_definitions(define(folder, "format: protobuf, schema: order.binpb, message: shop.Order"))
    assert outcome(definitions, record(Order(order_id=7).SerializeToString())) == "7"


def test_an_avro_schema_may_refer_to_other_files(folder):
    fields = [{"name": "order_id", "type": "int"}, {"name": "order", "type": "shop.Order"}]
    (folder / "paid.avsc").write_text(json.dumps({"type": "record", "name": "Paid", "fields": fields}))
    definitions = load_definitions(define(folder, "format: avro, schema: [paid.avsc, schemas/order.avsc]"))
    assert outcome(definitions, record(b"\x0e" + bare_avro(ORDER_AVRO, order_in("avro", 1)))) == "7"


def test_a_json_schema_reads_listed_files_and_fetches_nothing(folder, registry):
    (folder / "near.json").write_text('{"$ref": "order.schema.json"}')
    (folder / "far.json").write_text(json.dumps({"$ref": f"{registry.url}/order.json"}))
    near = load_definitions(define(folder, "format: json_schema, schema: [near.json, schemas/order.schema.json]"))
    far = load_definitions(define(folder, "format: json_schema, schema: far.json"))
    assert outcome(near, record(b"{}")) == "the value breaks its JSON Schema at required"
    assert "list that file under 'schema'" in outcome(far, record(b"{}"))
    assert registry.requests == []


@pytest.mark.parametrize(
    ("entry", "content", "cause"),
    [
        ("format: avro", "", "needs the key 'schema'. With a Schema Registry"),
        ("format: protobuff, schema: s", "", "Did you mean 'protobuf'"),
        ("format: messagepack, schema: s", "", "takes no 'schema'"),
        ("format: avro, schema: s, message: A", "", "takes no 'message'"),
        ("format: avro, schema: missing.avsc", "", "cannot read the schema file 'missing.avsc'"),
        ("format: avro, schema: schemas", "", "cannot read the schema file 'schemas'"),
        ("format: avro, schema: s", "{", "s is not JSON"),
        ("format: avro, schema: s", '"shop.Order"', "'shop.Order' is not defined"),
        pytest.param("format: avro, schema: s", " " * 2**20 + '"int"', "1 MB", id="too large"),
        ("format: json_schema, schema: s", '{"type": 7}', "not a JSON Schema"),
        ("format: protobuf, schema: s", 'syntax = "proto3";\nmessage A { int x }', "s:2:"),
        ("format: protobuf, schema: s", 'syntax = "proto3"; import "gone.proto";', "gone.proto"),
        ("format: protobuf, schema: s", 'syntax = "proto3";', "has no message"),
        (PROTOBUF + "s", "", "no message 'Orders'. Use one of: Order, Payment."),
        ("format: messagepack}\n  - {topic: orders, format: messagepack", "", "listed twice"),
        ("format: messagepack}\n  - {topic: order, format: messagepack", "", "not read. Did you mean 'orders'"),
    ],
)
def test_a_wrong_format_is_refused_with_its_line_and_cause(folder, entry, content, cause):
    (folder / "s").write_text(content)
    with pytest.raises(InputError, match=r"order\.yaml:[67]: ") as refusal:
        load_definitions(define(folder, entry))
    assert cause in str(refusal.value)


@pytest.mark.slow
def test_two_sagas_must_agree_on_a_topics_format(folder):
    assert len(load_definitions(define(define(folder, AVRO), AVRO, "refund"))) == 2
    with pytest.raises(InputError, match=r"refund\.yaml:1: the topic 'orders' has another format .*order\.yaml"):
        load_definitions(define(folder, PROTOBUF, "refund"))

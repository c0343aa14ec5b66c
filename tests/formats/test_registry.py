import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.servers.waiting import wait_until
from saga_monitor.domain.record import DecoderUnavailableError, UnreadableError
from saga_monitor.formats import registry as registry_module
from saga_monitor.formats.decoding import build_decoder
from tests.support.serialized import order_in, record, serialized


@pytest.fixture
def order(registry):
    written = serialized(registry, "avro", order_in("avro", 42))
    registry.requests.clear()
    return written


@pytest.mark.parametrize(
    ("outage", "cause"),
    [("drop", "cannot be used"), (503, "HTTP 503"), (404, "HTTP 404: check SCHEMA_REGISTRY_URL"), (200, "cannot be")],
)
def test_a_record_waits_while_the_registry_is_unavailable_and_is_read_when_it_is_back(registry, order, outage, cause):
    decode = build_decoder([], registry.url)
    registry.outage = outage
    with pytest.raises(DecoderUnavailableError, match=f"Schema Registry at {registry.url} .*{cause}"):
        decode(order)
    registry.outage = None
    assert wait_until(lambda: decode(order), ignoring=(DecoderUnavailableError,))["order_id"] == 42


def test_a_registry_that_hangs_is_waited_for_once_and_not_for_every_record(registry, order, monkeypatch):
    monkeypatch.setattr(registry_module, "REQUEST_SECONDS", 1)
    decode = build_decoder([], registry.url)
    registry.outage = "hang"
    for _ in range(1000):
        with pytest.raises(DecoderUnavailableError, match="timed out"):
            decode(order)
    assert len(registry.requests) < 10


def test_known_schemas_and_json_go_on_while_the_registry_is_unavailable(registry, order):
    as_json = serialized(registry, "json_schema", order_in("json_schema", 43))
    decode = build_decoder([], registry.url)
    decode(order)
    registry.outage = 503
    assert [decode(each)["order_id"] for each in (order, as_json)] == [42, 43]


def test_a_schema_that_the_registry_does_not_have_is_unreadable_and_asked_for_once(registry):
    decode = build_decoder([], registry.url)
    for _ in range(3):
        with pytest.raises(UnreadableError, match="does not have its schema 99"):
            decode(record(b"\0\0\0\0\x63\x02"))
    assert registry.requests == ["/schemas/ids/99"]


@pytest.mark.parametrize(
    ("kind", "schema", "cause"),
    [
        ("AVRO", "{", "not JSON"),
        ("AVRO", '{"type": "record"}', "not an Avro schema"),
        ("PROTOBUF", "message {", "not a Protobuf schema"),
        ("JSON", "{}", "the value is not JSON"),
        ("THRIFT", "struct A {}", "THRIFT is not supported"),
    ],
)
def test_a_schema_that_cannot_be_used_does_not_hold_up_the_partition(registry, kind, schema, cause):
    with pytest.raises(UnreadableError, match=cause):
        build_decoder([], registry.url)(record(registry.register("s", schema, kind) + b"\0"))


def test_the_password_in_the_url_is_sent_and_never_shown(registry, order):
    registry.login = "key:s3/c@ret+"
    assert build_decoder([], registry.url.replace("//", "//key:s3%2Fc%40ret+@"))(order)["order_id"] == 42
    assert build_decoder([], registry.url.replace("//", "//key:s3/c@ret+@"))(order)["order_id"] == 42
    with pytest.raises(DecoderUnavailableError, match="check the user and password") as refusal:
        build_decoder([], registry.url.replace("//", "//key:mistyped@"))(order)
    assert "mistyped" not in str(refusal.value)


def test_an_address_with_no_scheme_loses_no_record_and_no_password(order):
    with pytest.raises(DecoderUnavailableError, match="must start with http") as refusal:
        build_decoder([], "key:mistyped@127.0.0.1:1")(order)
    assert "mistyped" not in str(refusal.value)


def test_threads_share_one_decoder(registry):
    records = [serialized(registry, name, order_in(name, n)) for n, name in enumerate(["avro", "protobuf"] * 4)]
    with ThreadPoolExecutor(8) as pool:
        values = list(pool.map(build_decoder([], registry.url), records * 50))
    assert [value["order_id"] for value in values] == list(range(8)) * 50


@pytest.mark.slow
def test_json_traffic_imports_no_heavy_library():
    program = (
        "import sys\n"
        "from saga_monitor.domain.record import Record\n"
        "from saga_monitor.formats.decoding import build_decoder\n"
        "build_decoder([], 'http://127.0.0.1:1')(Record('t', 0, 0, 0, value=b'{}'))\n"
        "print(sorted({'fastavro', 'google.protobuf', 'jsonschema', 'confluent_kafka'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"

"""Records of the official serializers, from Kafka to a retry."""

import json
import shutil
import subprocess

from harness.monitor import COMMAND
from harness.servers import find_program, wait_until
from tests.clusters.shop import DEFINITION, states, wait_for_completed, wait_for_problem
from tests.support.serialized import LONG_ID, SCHEMAS, Order, order_in, serialized


def test_they_are_tracked_shown_and_retried_byte_for_byte(shop, registry):
    kinds = [(encoding, in_header) for encoding in ("avro", "protobuf", "json_schema") for in_header in (False, True)]
    with shop.monitor(SCHEMA_REGISTRY_URL=registry.url) as monitor:
        monitor.start("up")
        for number, (encoding, in_header) in enumerate(kinds):
            order_id = LONG_ID - number
            command = serialized(registry, encoding, order_in(encoding, order_id), encoding, in_header=in_header)
            headers = [*command.headers, ("trace", b"\xff\0"), ("trace", None)]
            offset = shop.send(shop.commands, command.value, key=b"\0\xfe", headers=headers)
            origin = [("kafka_dlt-original-topic", shop.commands), ("kafka_dlt-original-partition", bytes(4))]
            shop.send(shop.letters, command.value, key=b"\0\xfe", headers=headers + origin)

            (letter,) = wait_until(lambda: list(monitor.api.items("/dead-letters", status="open")))
            assert letter["saga"] == {"type": "order", "id": str(order_id)}
            assert monitor.api.post(f"/dead-letters/{letter['id']}/retry", json={}).status_code == 202
            retry = shop.record_at(shop.commands, offset + 1)
            assert (retry.key(), retry.value(), retry.headers()[:-1]) == (b"\0\xfe", command.value, headers)

            shop.send(shop.events, command.value, headers=headers)
            wait_until(lambda id_=letter["id"]: monitor.api.read(f"/dead-letters/{id_}")["status"] == "recovered")
            event = monitor.api.saga("order", str(order_id))["events"][0]
            assert json.loads(event["decoded"] or event["value"])["order_id"] == order_id
        wait_for_completed(monitor, *(str(LONG_ID - number) for number in range(len(kinds))))


def test_a_registry_that_is_unavailable_delays_its_records_and_loses_none(shop, registry):
    for number in range(1, 6):
        shop.send(shop.events, serialized(registry, "avro", order_in("avro", number)).value)
    shop.pay("behind-them")
    shop.send(shop.commands, {"order_id": "elsewhere"})
    registry.outage = 503
    with shop.monitor(SCHEMA_REGISTRY_URL=registry.url) as monitor:
        up = monitor.start("up")
        wait_for_problem(monitor, f"Schema Registry at {registry.url}")
        assert wait_until(lambda: states(monitor)) == {"elsewhere": "started"}
        up.kill()
        monitor.start("up")
        registry.outage = None
        shop.pay("elsewhere")
        wait_for_completed(monitor, *"12345", "behind-them", "elsewhere")
        monitor.wait_until_ready()
        assert monitor.metric("saga_monitor_records_total", topic=shop.events) == 7
        assert list(monitor.api.items("/unreadable")) == []


def test_schema_files_are_stored_with_their_definition(shop):
    shutil.copytree(SCHEMAS / "shop", shop.definitions / "shop")
    formats = "formats: [{topic: events, format: protobuf, schema: shop/order.proto, message: Order}]"
    (shop.definitions / "order.yaml").write_text(DEFINITION + formats)
    with shop.monitor() as first:
        first.start("up")
    shutil.rmtree(shop.definitions)
    shop.send(shop.events, Order(order_id=7, status="PAID").SerializeToString())
    with shop.monitor(DEFINITIONS=None) as monitor:
        monitor.start("ingest")
        monitor.start("web")
        wait_for_completed(monitor, "7")


def test_what_kcat_prints_of_them_is_replayed_from_a_pipe(shop, registry):
    for number, encoding in enumerate(("avro", "protobuf", "json_schema")):
        shop.send(shop.events, serialized(registry, encoding, order_in(encoding, LONG_ID - number), encoding).value)
    kcat = [find_program("kcat", install="kcat"), "-C", "-J", "-e", "-b", shop.kafka.address, "-t", shop.events]
    dump = subprocess.check_output(kcat, stderr=subprocess.STDOUT, timeout=120)
    settings = shop.monitor(SCHEMA_REGISTRY_URL=registry.url).env
    printed = subprocess.check_output([*COMMAND, "replay", "-", "--json"], input=dump, env=settings, timeout=120)
    sagas = [json.loads(line) for line in printed.splitlines()]
    assert {saga["id"]: saga["state"] for saga in sagas} == {str(LONG_ID - n): "completed" for n in range(3)}

"""The whole monitor on a secured broker. `test_connecting` has the remaining ways and faults."""

import pytest

from harness.servers import wait_until
from tests.clusters.secured import PASSWORD, key_store, oidc, sasl
from tests.clusters.shop import Shop, wait_for_completed, wait_for_problem


@pytest.fixture
def shop(secured, tmp_path):
    return Shop(secured, tmp_path)


@pytest.mark.parametrize(
    ("listener", "text"),
    [("SASL", sasl("SCRAM-SHA-512", password="scram-secret")), ("SASL", oidc()), ("MUTUAL", key_store("client.jks"))],
    ids=["SCRAM", "OAUTHBEARER", "client certificate"],
)
def test_it_reads_and_retries(shop, secured, properties, listener, text):
    shop.pay("paid")
    with shop.monitor(KAFKA=secured.addresses[listener], KAFKA_CONFIG=properties(text)) as monitor:
        monitor.start("up")
        wait_for_completed(monitor, "paid")
        shop.send(shop.letters, {"order_id": "held"}, headers={"kafka_dlt-original-topic": shop.commands})
        (letter,) = wait_until(lambda: list(monitor.api.items("/dead-letters")))
        assert monitor.api.post(f"/dead-letters/{letter['id']}/retry", json={}).status_code == 202
        assert shop.record_at(shop.commands, 0).value() == b'{"order_id": "held"}'


@pytest.mark.parametrize(
    ("listener", "text", "words"),
    [
        ("SASL", sasl("PLAIN", password="mistyped-secret"), "the user name or password in KAFKA_CONFIG is wrong"),
        ("SASL", sasl("PLAIN", authority="stranger.pem"), "the broker's certificate is not trusted"),
        ("ASTRAY", "", "advertises the address"),
    ],
    ids=["password", "TLS", "advertised address"],
)
def test_readyz_and_the_log_name_the_fault(shop, secured, properties, listener, text, words):
    with shop.monitor(KAFKA=secured.addresses[listener], KAFKA_CONFIG=properties(text)) as monitor:
        up = monitor.start("up")
        problem = wait_for_problem(monitor, words)
        up.wait_for_output(words, timeout=60)
        assert [word for word in ("mistyped-secret", PASSWORD, "Traceback") if word in problem + up.output] == []


def test_a_missing_permission_is_named_and_the_documented_ones_are_enough(shop, secured, properties):
    shop.pay("paid")
    settings = {"KAFKA_CONFIG": properties(sasl("PLAIN", user="guest")), "GROUP_ID": shop.prefix}
    with shop.monitor(KAFKA=secured.addresses["SASL"], **settings) as monitor:
        monitor.start("up")
        assert shop.prefix in wait_for_problem(monitor, "no permission for a topic")
        secured.allow_guest("TOPIC", shop.prefix, "DESCRIBE")
        secured.allow_guest("GROUP", shop.prefix, "READ")
        wait_until(lambda: monitor.metric("saga_monitor_lag_records", topic=shop.events) == 1)
        wait_for_problem(monitor, "no permission for a topic")
        secured.allow_guest("TOPIC", shop.prefix, "READ")
        wait_for_completed(monitor, "paid")
        monitor.wait_until_ready()


def test_a_wrong_properties_file_stops_the_command_with_its_line(shop, properties):
    file = properties(sasl("PLAIN") + "sasl.usename=monitor")
    with shop.monitor(KAFKA_CONFIG=file) as monitor:
        up = monitor.process("up", "--port", monitor.port).start()
        assert up.wait() == 2
        assert f"{file}:6: unknown property 'sasl.usename'. Did you mean 'sasl.username'?" in up.output

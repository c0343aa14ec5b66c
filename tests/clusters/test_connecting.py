"""Each way to connect, and each way to get it wrong, with one client against a real broker."""

import logging

import pytest
from confluent_kafka import KafkaException, Producer

from harness.servers.waiting import wait_until
from saga_monitor.kafka.client_config import client_config
from saga_monitor.kafka.diagnosis import Diagnosis
from tests.clusters.secured import PASSWORD, STORE_PASSWORD, java_sasl, key_store, mutual, oidc, sasl

WORKING = {
    "PLAIN": ("SASL", sasl("PLAIN")),
    "SCRAM-SHA-256": ("SASL", sasl("SCRAM-SHA-256", password="scram-secret")),
    "Java's PLAIN": ("SASL", java_sasl("PLAIN", "plain.PlainLoginModule", f"username='monitor' password='{PASSWORD}'")),
    "Java's SCRAM-SHA-512": (
        "SASL",
        java_sasl("SCRAM-SHA-512", "scram.ScramLoginModule", 'username=monitor password="scram-secret"', "trust.p12"),
    ),
    "OAUTHBEARER by OIDC": ("SASL", oidc()),
    "OAUTHBEARER unsecured": (
        "SASL",
        java_sasl("OAUTHBEARER", "oauthbearer.OAuthBearerLoginModule", 'unsecuredLoginStringClaim_sub="monitor"'),
    ),
    "PEM certificate": ("MUTUAL", mutual("ssl.certificate.location=client.pem\nssl.key.location=client.key")),
    "PEM with a password": (
        "MUTUAL",
        mutual(f"ssl.certificate.location=client.pem\nssl.key.location=locked.key\nssl.key.password={STORE_PASSWORD}"),
    ),
    "PKCS #12": ("MUTUAL", key_store("client.p12")),
    "JKS": ("MUTUAL", key_store("client.jks")),
}
FAILING = {
    "PLAIN password": (
        "SASL",
        sasl("PLAIN", password="mistyped"),
        "the user name or password in KAFKA_CONFIG is wrong",
    ),
    "SCRAM password": ("SASL", sasl("SCRAM-SHA-512", password="mistyped"), "the user name or password"),
    "client secret": ("SASL", oidc("mistyped"), "check the token endpoint, the client id and its secret"),
    "no permission": ("SASL", sasl("PLAIN", user="guest"), "no permission for a topic"),
    "unknown authority": ("SASL", sasl("PLAIN", authority="stranger.pem"), "the broker's certificate is not trusted"),
    "no certificate": ("MUTUAL", mutual(""), "wants a client certificate"),
    "a stranger's certificate": (
        "MUTUAL",
        mutual("ssl.certificate.location=stranger.pem\nssl.key.location=stranger.key"),
        "wants a client certificate",
    ),
    "no TLS on a TLS port": ("SASL", "", "security.protocol"),
    "no SASL on a SASL port": ("SASL", mutual(""), "security.protocol"),
    "TLS on a plain port": ("PLAINTEXT", mutual(""), "security.protocol"),
    "SASL on a plain port": ("PLAINTEXT", sasl("PLAIN").replace("_SSL", "_PLAINTEXT"), "this port takes no SASL"),
    "advertised address": ("ASTRAY", "", "advertises the address 127.0.0.1:"),
    "down": (None, "", "does not answer: it is down"),
}


@pytest.fixture(scope="module")
def topic(secured):
    secured.create_topics("greetings", partitions=1)
    return "greetings"


def sender(address, file, topic, patience):
    """Gives a function that sends a record, and says "sent" or why not."""
    diagnosis = Diagnosis(address)
    own = {"error_cb": diagnosis.note, "message.timeout.ms": patience * 1000, "logger": logging.getLogger("kafka")}
    producer = Producer(client_config(address, file) | own)

    def send():
        errors = []
        try:
            producer.produce(topic, b"hello", on_delivery=lambda error, _: errors.append(error))
        except KafkaException as refusal:
            errors.append(refusal.args[0])
        producer.flush()
        return diagnosis.explain(errors[0]) if errors[0] else "sent"

    return send


@pytest.mark.parametrize("way", WORKING)
def test_a_right_file_connects(secured, properties, topic, way):
    listener, text = WORKING[way]
    assert sender(secured.addresses[listener], properties(text), topic, patience=60)() == "sent"


def test_keys_and_certificates_written_into_a_java_file_connect(secured, properties, certificates, topic):
    files = {
        "truststore.certificates": "ca.pem",
        "keystore.certificate.chain": "client.pem",
        "keystore.key": "locked.key",
    }
    text = f"security.protocol=SSL\nssl.keystore.type=PEM\nssl.key.password={STORE_PASSWORD}\n" + "".join(
        f"ssl.{name}=" + " \\\n  ".join((certificates / file).read_text().splitlines()) + "\n"
        for name, file in files.items()
    )
    assert sender(secured.addresses["MUTUAL"], properties(text), topic, patience=60)() == "sent"


@pytest.mark.parametrize("fault", FAILING)
def test_each_fault_gets_its_own_sentence(secured, properties, topic, fault):
    listener, text, expected = FAILING[fault]
    send = sender(secured.addresses.get(listener, secured.closed_address), properties(text), topic, patience=1)
    sentence = wait_until(lambda: expected in (said := send()) and said, f"a sentence with {expected!r}")
    assert "mistyped" not in sentence

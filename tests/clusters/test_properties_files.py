import socket

import pytest
from confluent_kafka import KafkaError

from harness.servers import wait_until
from saga_monitor.config.errors import InputError
from saga_monitor.kafka.client_config import client_config
from saga_monitor.kafka.diagnosis import Diagnosis
from tests.clusters.secured import java_sasl, key_store, mutual, sasl
from tests.support.mutations import mutants

ADDRESS = "127.0.0.1:9092"
SECRET = "hunter2-hunter2"
JAVA = r"""# Written for Java's client
bootstrap.servers=127.0.0.1\:2
security.protocol SASL_PLAINTEXT
sasl.mechanism = plain
! The password is a"b\c;
sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required \
    username="Zo\u00eb" \
    password="a\\"b\\\\c;";
ssl.endpoint.identification.algorithm=
ssl.enabled.protocols=TLSv1.3
client.dns.lookup=use_all_dns_ips
group.id=payments
enable.auto.commit=true
isolation.level=read_uncommitted
transactional.id=theirs
key.deserializer=org.apache.kafka.common.serialization.StringDeserializer
max.poll.records=10
basic.auth.user.info=key:secret
"""


def plain_login(options):
    return java_sasl("PLAIN", "plain.PlainLoginModule", options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_java_file_gives_its_connection_and_nothing_of_how_to_consume(tmp_path, encoding):
    file = tmp_path / "client.properties"
    file.write_text(JAVA, encoding=encoding, newline="\r\n")
    assert client_config(ADDRESS, file) == {
        "bootstrap.servers": ADDRESS,
        "client.id": "saga-monitor",
        "client.dns.lookup": "use_all_dns_ips",
        "security.protocol": "SASL_PLAINTEXT",
        "sasl.mechanism": "PLAIN",
        "sasl.username": "Zoë",
        "sasl.password": 'a"b\\c;',
        "ssl.endpoint.identification.algorithm": "none",
    }
    assert client_config("", file)["bootstrap.servers"] == "127.0.0.1:2"


def test_a_password_for_librdkafka_is_taken_as_written(properties):
    file = properties(sasl("PLAIN", password="a\\n#b=c\\") + "client.id=mine")
    assert client_config(ADDRESS, file).items() >= {"sasl.password": "a\\n#b=c\\", "client.id": "mine"}.items()


REFUSALS = [
    (f"security.protocol=SSL\n{SECRET}", 2, "expected name=value"),
    ("security.protocol=TLS", 1, 'Invalid value "TLS"'),
    ("securty.protocol=SSL", 1, "Did you mean 'security.protocol'?"),
    (sasl("PLAIN") + f"sasl.pasword={SECRET}", 6, "Did you mean 'sasl.password'?"),
    (f"sasl.password={SECRET}", 1, "no effect without security.protocol"),
    ("security.protocol=SASL_SSL", 1, "SASL needs sasl.mechanism"),
    (sasl("PLAIN", password=""), 3, "PLAIN needs sasl.username and sasl.password"),
    (sasl("AWS_MSK_IAM", password=SECRET), 3, "AWS_MSK_IAM is not supported"),
    (sasl("OAUTHBEARER", password=SECRET), 3, "needs sasl.oauthbearer.token.endpoint.url"),
    (sasl("PLAIN", authority="gone.pem"), 2, "does not exist: gone.pem"),
    (plain_login(f'username="a" password="{SECRET}'), 3, "sasl.jaas.config cannot be understood"),
    (plain_login(f'password="{SECRET}"'), 3, "lacks the username or the password"),
    (java_sasl("PLAIN", "IAMLoginModule", ""), 3, "IAMLoginModule exists only in Java"),
    (f'security.protocol=SASL_SSL\nsasl.jaas.config=PlainLoginModule required\n  password="{SECRET}";', 2, "lacks"),
    (key_store("client.jks", SECRET), 3, "its password is wrong"),
    (key_store("client.p12", SECRET), 3, "its password is wrong"),
    (key_store("client.jks") + f"ssl.key.password={SECRET}", 3, "ssl.key.password is wrong"),
    (key_store("trust.jks"), 3, "holds no private key"),
    (key_store("."), 3, "cannot be read"),
    (mutual(f"ssl.key.location=locked.key\nssl.key.password={SECRET}"), None, "ssl.key.location failed"),
    (mutual("ssl.certificate.location=client.pem\nssl.key.location=stranger.key"), None, "mismatch"),
]


@pytest.mark.parametrize(("text", "line", "cause"), REFUSALS, ids=[cause for _, _, cause in REFUSALS])
def test_a_wrong_file_is_refused_with_its_line_and_without_its_secrets(properties, text, line, cause):
    file = properties(text)
    with pytest.raises(InputError) as refusal:
        client_config(ADDRESS, file)
    assert str(refusal.value).startswith(f"{file}:{line}: " if line else f"{file}: ")
    assert cause in str(refusal.value)
    assert SECRET not in str(refusal.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="gone: cannot read the Kafka properties: No such file"):
        client_config(ADDRESS, tmp_path / "gone")


def test_a_damaged_file_is_read_or_refused(tmp_path):
    file = tmp_path / "fuzzed.properties"
    outcomes = set()
    for content in mutants([JAVA.encode()], 400, seed=2):
        file.write_bytes(content)
        try:
            outcomes.add(client_config(ADDRESS, file)["bootstrap.servers"])
        except InputError:
            outcomes.add("refused")
    assert outcomes == {ADDRESS, "refused"}


def test_a_broker_that_went_down_is_not_blamed_on_its_advertised_address_or_on_an_old_fault():
    timed_out = KafkaError(KafkaError._TIMED_OUT)
    with socket.create_server(("127.0.0.1", 0)) as bootstrap:
        diagnosis = Diagnosis(f"localhost:{bootstrap.getsockname()[1]}")
        diagnosis.note(KafkaError(KafkaError._AUTHENTICATION, "SASL authentication error"))
        diagnosis.clear()
        diagnosis.note(KafkaError(KafkaError._RESOLVE, "kafka:9092/1: Failed to resolve 'kafka:9092'"))
        assert "advertises the address kafka:9092" in diagnosis.explain(timed_out)
    assert wait_until(lambda: "does not answer: it is down" in diagnosis.explain(timed_out))

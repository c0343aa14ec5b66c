"""What chaos runs and other tests rely on: a server comes back on its port with its data."""

import sys

import psycopg
import pytest
from confluent_kafka import Consumer, Producer, TopicPartition
from redis import Redis as RedisClient

from harness.servers import Kafka, MockKafka, Postgres, Process, ProcessFailed, Redis, free_port, wait_until
from harness.servers.ports import is_listening


def produce(address, value):
    producer = Producer({"bootstrap.servers": address})
    producer.produce("kept", value, partition=0)
    producer.flush(60)


def first_value(address):
    consumer = Consumer({"bootstrap.servers": address, "group.id": "reader", "enable.auto.commit": False})
    consumer.assign([TopicPartition("kept", 0, 0)])
    try:
        return wait_until(lambda: consumer.poll(1), "a record").value()
    finally:
        consumer.close()


@pytest.mark.external
def test_kafka_keeps_its_records_through_a_kill():
    with Kafka() as kafka:
        kafka.create_topics("kept")
        produce(kafka.address, b"before")
        kafka.kill()
        assert not is_listening(kafka.port)
        kafka.start()
        assert first_value(kafka.address) == b"before"


def test_the_mock_cluster_serves_other_clients():
    with MockKafka() as kafka:
        kafka.create_topics("kept")
        produce(kafka.address, b"mocked")
        assert first_value(kafka.address) == b"mocked"


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.external
def test_postgres_keeps_its_rows(ending):
    with Postgres() as postgres:
        url = postgres.create_database()
        with psycopg.connect(url) as connection:
            connection.execute("CREATE TABLE kept AS SELECT 7")
        getattr(postgres, ending)()
        assert not is_listening(postgres.port)
        postgres.start()
        with psycopg.connect(url) as connection:
            assert connection.execute("SELECT * FROM kept").fetchall() == [(7,)]


@pytest.mark.external
def test_redis_keeps_its_keys_through_a_kill():
    with Redis() as redis:
        RedisClient.from_url(redis.url).set("kept", 7)
        redis.kill()
        redis.start()
        assert RedisClient.from_url(redis.url).get("kept") == b"7"


def test_a_process_that_dies_is_reported_with_its_log(tmp_path):
    dying = Process([sys.executable, "-c", "exit('no ' + 'luck')"], log=tmp_path / "log")
    with dying, pytest.raises(ProcessFailed, match="no luck"):
        dying.wait_for_output("ready")


def test_stopping_a_process_ends_its_children(tmp_path):
    port = free_port()
    parent = ["sh", "-c", f'"$0" -m http.server -b 127.0.0.1 {port} & wait', sys.executable]
    with Process(parent, log=tmp_path / "log", cwd=tmp_path) as process:
        process.wait_for_http(f"http://127.0.0.1:{port}/")
    wait_until(lambda: not is_listening(port), "the child's end")

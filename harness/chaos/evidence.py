"""What Kafka, the store, the API and `/metrics` hold once the run has come to rest."""

import json
import subprocess
from collections import Counter
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import httpx
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from harness.chaos.actors import QUIET
from harness.chaos.scripts import DEFINITIONS, PARTITIONS, TOPICS
from harness.chaos.services import Said
from harness.chaos.stage import Stage
from harness.monitor import COMMAND, SAGA_FIELDS
from saga_monitor.config.dumps import dump_line
from saga_monitor.domain.record import Record

StoredAs = tuple[str, int, int, bytes | None, bytes | None]
"""Topic, partition, offset, key and value."""


class SendRow(NamedTuple):
    action: str
    letter: int
    state: str


@dataclass(frozen=True)
class Evidence:
    in_kafka: list[Record]
    in_store: Counter[StoredAs]
    replayed: dict[str, Any]
    sagas: dict[str, Any]
    metrics: list[list[Any]]
    """The samples of each web process."""
    letters: dict[int, Any]
    accepted: dict[str, int]
    audited: set[str]
    sends: list[SendRow]
    """Oldest first."""
    flags: list[tuple[str, float]]
    """Every time that a saga was flagged as stuck."""
    books: dict[str, list[Said]]


def gather(stage: Stage, accepted: dict[str, int], books: dict[str, list[Said]]) -> Evidence:
    api, records = stage.apis[0], _read_topics(stage.kafka.address)
    dump = stage.monitor.folder / "topics.jsonl"
    dump.write_bytes(b"".join(map(dump_line, records)))
    replay = [*COMMAND, "replay", str(dump), "--definitions", str(DEFINITIONS), "--json"]
    replayed = subprocess.run(replay, env=stage.roles["web"][0].env, capture_output=True, check=True).stdout
    stored = """SELECT s.topic, s.partition, r.offset, r.key, r.value
                FROM monitor_record r JOIN monitor_stream s ON s.id = r.stream_id"""
    sends = """SELECT a.uid::text, s.letter_id, s.state
               FROM monitor_send s JOIN monitor_action a ON a.id = s.action_id ORDER BY s.id"""
    return Evidence(
        in_kafka=records,
        in_store=Counter(stage.select(stored)),
        replayed=_by_id(map(json.loads, replayed.splitlines())),
        sagas=_by_id(api.items("/sagas")),
        metrics=[_scrape(each.base_url.join("/metrics")) for each in stage.apis],
        letters={letter["id"]: letter for letter in api.items("/dead-letters")},
        accepted=accepted,
        audited={action["id"] for action in api.items("/audit") if action["action"] == "retry"},
        sends=[SendRow(*row) for row in stage.select(sends)],
        flags=stage.select("SELECT saga, raised_at FROM chaos_flag ORDER BY raised_at"),
        books=books,
    )


def _by_id(sagas: Any) -> dict[str, Any]:
    return {saga["id"]: {name: saga[name] for name in SAGA_FIELDS} for saga in sagas}


def _scrape(url: httpx.URL) -> list[Any]:
    text = httpx.get(url, timeout=60).raise_for_status().text
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def _read_topics(address: str) -> list[Record]:
    settings = {"group.id": "evidence", "enable.auto.commit": False, "enable.partition.eof": True}
    consumer = Consumer({"bootstrap.servers": address, "logger": QUIET, **settings})
    records, unread = [], set(product(TOPICS, range(PARTITIONS)))
    consumer.assign([TopicPartition(*place, 0) for place in unread])
    try:
        while unread:
            message: Any = consumer.poll(120)
            if message is None:
                raise TimeoutError(f"Kafka did not hand out {sorted(unread)}")
            place = message.topic(), message.partition()
            if not message.error():
                timestamp, headers = message.timestamp()[1], tuple(message.headers() or ())
                key, value = message.key(), message.value()
                records.append(Record(*place, message.offset(), timestamp * 1000, key, value, headers, timestamp))
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard(place)
            else:
                raise KafkaException(message.error())
    finally:
        consumer.close()
    return records

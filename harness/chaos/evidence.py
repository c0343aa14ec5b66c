"""Collects what Kafka, the store, the API and `/metrics` hold once the run has come to rest."""

import json
import subprocess
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import httpx
import zstandard
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from harness.chaos.background import SILENT_LOGGER
from harness.chaos.bank import Delivery
from harness.chaos.environment import Environment
from harness.chaos.failpoints import Failpoint
from harness.chaos.operators import Operator, Resender
from harness.chaos.scenarios import PARTITIONS, TOPICS
from harness.chaos.services import ProducedRecord
from harness.chaos.stopped_consumer import ConsumerStop
from harness.monitor import COMMAND, SAGA_FIELDS
from saga_monitor.config.dumps import dump_line
from saga_monitor.domain.record import Record

StoredRecord = tuple[str, int, int, bytes | None, bytes | None]
"""Topic, partition, offset, key and value."""


class OutboxRow(NamedTuple):
    """One outbox message, with the id of the audit entry that caused it."""

    action: str
    letter: int | None
    """None for a re-send."""
    state: str
    bulk: int | None


@dataclass(frozen=True)
class Evidence:
    """All that the invariants are checked against."""

    in_kafka: list[Record]
    in_store: Counter[StoredRecord]
    replayed: dict[str, Any]
    """The sagas by id, as `replay` computes them from the topics."""
    sagas: dict[str, Any]
    """The sagas by id, as the API returns them."""
    metrics: list[list[Any]]
    """The samples of each web process."""
    letters: dict[int, Any]
    accepted: dict[str, int]
    """The letter of each retry that the API accepted, by action id."""
    audited: set[str]
    """The ids of the retries and re-sends in the audit log."""
    sends: list[OutboxRow]
    """Oldest first."""
    stuck_flags: list[tuple[str, float]]
    """Every time that a saga was flagged as stuck."""
    produced: dict[str, list[ProducedRecord]]
    """What the services produced, by saga id."""
    peak_megabytes: dict[str, float]
    """By process."""
    version: int
    """That of the definitions which the run applied last."""
    killed_rebuilds: int
    owners: dict[tuple[str, int, int], str]
    """The id of the saga that holds each record, by topic, partition and offset."""
    deliveries: dict[str, list[Delivery]]
    """The bank's books, by payout."""
    consumer_stops: list[ConsumerStop]
    said_read: list[tuple[str, float]]
    """The payouts that had the cause `no_reply`, each with a time by which it had that."""
    skipped_as_unread: int
    bulk_resends: list[Any]
    resent_in_doubt: set[str]
    """The payouts that have a re-send of which the monitor cannot tell whether Kafka got it."""


def gather(
    environment: Environment,
    operators: Sequence[Operator],
    resenders: Sequence[Resender],
    produced: dict[str, list[ProducedRecord]],
) -> Evidence:
    """Read the evidence. `produced` comes from the services."""
    api = environment.apis[0]
    records = _read_topics(environment.kafka.address)
    dump = environment.monitor.folder / "topics.jsonl"
    dump.write_bytes(b"".join(map(dump_line, records)))
    replay_command = [*COMMAND, "replay", str(dump), "--definitions", str(environment.definitions.folder), "--json"]
    replayed = subprocess.run(
        replay_command, env=environment.roles["web"][0].env, capture_output=True, check=True
    ).stdout
    outbox_query = """SELECT a.uid::text, s.letter_id, s.state, s.bulk_id
               FROM monitor_send s JOIN monitor_action a ON a.id = s.action_id ORDER BY s.id"""
    owners_query = """SELECT s.topic, s.partition, r.offset, g.external_id
        FROM monitor_record r JOIN monitor_stream s ON s.id = r.stream_id JOIN monitor_saga g ON g.id = r.saga_id"""
    in_doubt_query = """SELECT g.external_id FROM monitor_send s JOIN monitor_saga g ON g.id = s.saga_id
        WHERE s.state = 'unknown'"""
    return Evidence(
        in_kafka=records,
        in_store=Counter(_stored_records(environment)),
        replayed=_by_id(map(json.loads, replayed.splitlines())),
        sagas=_by_id(api.items("/sagas")),
        metrics=[_scrape(web_api.base_url.join("/metrics")) for web_api in environment.apis],
        letters={letter["id"]: letter for letter in api.items("/dead-letters")},
        accepted={action: letter for operator in operators for action, letter in operator.accepted.items()},
        audited={action["id"] for action in api.items("/audit") if action["action"] in ("retry", "resend")},
        sends=[OutboxRow(*row) for row in environment.select(outbox_query)],
        stuck_flags=environment.select("SELECT saga, raised_at FROM chaos_flag ORDER BY raised_at"),
        produced=produced | environment.bank.produced,
        peak_megabytes=dict(environment.supervisor.peak_megabytes),
        version=environment.definitions.version,
        killed_rebuilds=sum(
            environment.failpoints.reached[point] for point in (Failpoint.REMATCHING, Failpoint.REJUDGING)
        ),
        owners={(topic, number, offset): id_ for topic, number, offset, id_ in environment.select(owners_query)},
        deliveries=dict(environment.bank.deliveries),
        consumer_stops=environment.consumer_stops,
        said_read=[claim for resender in resenders for claim in resender.said_read],
        skipped_as_unread=sum(resender.skipped_as_unread for resender in resenders),
        bulk_resends=list(api.items("/bulk-resends")),
        resent_in_doubt={id_ for (id_,) in environment.select(in_doubt_query)},
    )


def _by_id(sagas: Any) -> dict[str, Any]:
    return {saga["id"]: {name: saga[name] for name in SAGA_FIELDS} for saga in sagas}


def _scrape(url: httpx.URL) -> list[Any]:
    text = httpx.get(url, timeout=60).raise_for_status().text
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def _stored_records(environment: Environment) -> list[StoredRecord]:
    """Read every record in the store. Values are decompressed here, and not by the monitor's own code."""
    query = """SELECT s.topic, s.partition, r.offset, r.key, r.value, r.value_length
        FROM monitor_record r JOIN monitor_stream s ON s.id = r.stream_id"""
    rows = environment.select(query)
    dictionaries = environment.select("SELECT id, content FROM monitor_compression_dictionary WHERE content NOTNULL")
    decompressors = {
        id_: zstandard.ZstdDecompressor(zstandard.ZstdCompressionDict(content)) for id_, content in dictionaries
    }

    def decompressed(frame: bytes) -> bytes:
        return decompressors[zstandard.get_frame_parameters(frame).dict_id].decompress(frame)

    return [
        (topic, partition, offset, key, decompressed(value) if length else value)
        for topic, partition, offset, key, value, length in rows
    ]


def _read_topics(address: str) -> list[Record]:
    """Read every record of the run's topics."""
    settings = {"group.id": "evidence", "enable.auto.commit": False, "enable.partition.eof": True}
    consumer = Consumer({"bootstrap.servers": address, "logger": SILENT_LOGGER, **settings})
    records = []
    unread = set(product(TOPICS, range(PARTITIONS)))
    consumer.assign([TopicPartition(*partition_id, 0) for partition_id in unread])
    try:
        while unread:
            message: Any = consumer.poll(120)
            if message is None:
                raise TimeoutError(f"Kafka did not hand out {sorted(unread)}")
            partition_id = message.topic(), message.partition()
            if not message.error():
                timestamp = message.timestamp()[1]
                headers = tuple(message.headers() or ())
                key = message.key()
                value = message.value()
                records.append(
                    Record(*partition_id, message.offset(), timestamp * 1000, key, value, headers, timestamp)
                )
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard(partition_id)
            else:
                raise KafkaException(message.error())
    finally:
        consumer.close()
    return records

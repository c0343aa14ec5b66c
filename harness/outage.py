"""Clears an outage's dead letters on real servers, and checks the provider's own books: `python -m harness.outage`."""

import json
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
from confluent_kafka import Consumer, Producer, TopicPartition

from harness.monitor import Api, Monitor
from harness.servers import Kafka, KafkaCluster, Postgres, Redis, wait_until

DEFINITION = """
version: 1
saga: order
id: id
timeout: 10m
steps:
  - {name: pay, completed: paid, compensating: refund, compensated: refunded}
  - {name: ship, completed: shipped, failed: lost}
dead_letters:
  - {topic: refund-dlt, format: spring}
"""
_TOPICS = ("paid", "refund", "refunded", "shipped", "lost", "refund-dlt")
_PARTITIONS = 3
_OTHER_CAUSES = ("card {id} has expired", "the account is closed", "currency not supported")
_PATIENCE = 900


class Provider(threading.Thread):
    """Refunds whatever it is asked to, as often as it is asked, unless it is down."""

    def __init__(self, address: str, prefix: str) -> None:
        super().__init__(daemon=True)
        self.down, self.stopping = True, False
        self.refunds: Counter[str] = Counter()
        self.retry_times: list[float] = []
        self._prefix = prefix
        self._producer = Producer({"bootstrap.servers": address, "enable.idempotence": True})
        self._consumer = Consumer({"bootstrap.servers": address, "group.id": f"{prefix}provider"})
        self._consumer.assign([TopicPartition(f"{prefix}refund", number, 0) for number in range(_PARTITIONS)])

    def send(self, topic: str, order: dict[str, Any], headers: Any = None) -> None:
        self._producer.produce(self._prefix + topic, json.dumps(order), order["id"], headers=headers)

    def run(self) -> None:
        while not self.stopping:
            for message in self._consumer.consume(500, 0.05):
                self._handle(message)
            self._producer.poll(0)
        self._consumer.close()

    def _handle(self, message: Any) -> None:
        order = json.loads(message.value())
        if message.headers():
            self.retry_times.append(message.timestamp()[1] / 1000)
        if not (self.down or order["fault"]):
            self.refunds[order["id"]] += 1
            return self.send("refunded", order)
        host, moment = f"psp-{message.offset() % 7}.example.com:443", time.strftime("%Y-%m-%dT%H:%M:%SZ")
        error = (
            order["fault"]
            or f"Refund {uuid.uuid4()} failed at {moment}: {host} gave no answer in {message.offset()} ms"
        )
        origin = [("topic", message.topic().encode()), ("partition", message.partition().to_bytes(4, "big"))]
        headers = [(f"kafka_dlt-original-{name}", value) for name, value in origin]
        return self.send("refund-dlt", order, [*headers, ("kafka_dlt-exception-message", error.encode())])


@dataclass
class Result:
    group_sizes: list[int]
    during_outage: dict[str, Any]
    sent_during_outage: int
    after_outage: dict[str, Any]
    sent_after_outage: int
    refunds: Counter[str]
    still_open: int
    rate_before_kill: float
    rate_after_kill: float


def clear_outage(folder: Path, kafka: KafkaCluster, stores: dict[str, str], letters: int, rate: float) -> Result:
    prefix = f"outage-{uuid.uuid4().hex[:8]}."
    kafka.create_topics(*(prefix + topic for topic in _TOPICS), partitions=_PARTITIONS)
    (folder / "definitions").mkdir()
    (folder / "definitions" / "order.yaml").write_text(DEFINITION)
    provider, others = Provider(kafka.address, prefix), 3 * len(_OTHER_CAUSES)
    settings = {"KAFKA": kafka.address, "DEFINITIONS": str(folder / "definitions"), "TOPIC_PREFIX": prefix, **stores}
    with Monitor(folder, **settings) as monitor, ExitStack() as stack:
        provider.start()
        stack.callback(provider.join)
        stack.callback(setattr, provider, "stopping", True)
        for number in range(letters + others):
            fault = _OTHER_CAUSES[number % len(_OTHER_CAUSES)].format(id=number) if number < others else ""
            for topic in ("paid", "lost", "refund"):
                provider.send(topic, {"id": f"order-{number}", "fault": fault})
        [work], api = monitor.start_roles()["work"], monitor.api
        wait_until(lambda: sum(_sizes(api)) == letters + others, "every letter", timeout=_PATIENCE, interval=1)
        monitor.wait_until_ready()
        sizes, request = _sizes(api), {"group": api.read("/dead-letter-groups")["items"][0]["id"], "rate": rate}

        halted = _ended(api, api.post("/bulk-retries", json=request).raise_for_status().json())
        canaries, provider.down = len(provider.retry_times), False

        bulk = api.post("/bulk-retries", json=request).raise_for_status().json()
        wait_until(lambda: len(provider.retry_times) >= letters // 2, "half of the retries", timeout=_PATIENCE)
        work.kill()
        killed_at = time.time()
        monitor.start("work")
        done = _ended(api, bulk)
        still_open = sum(_sizes(api))
    times = sorted(provider.retry_times[canaries:])
    before, after = [at for at in times if at <= killed_at], [at for at in times if at > killed_at]
    # The few that were in doubt at the kill wait out their timeout, which in a short run is after all the others.
    rates = _rate(before[bulk["canary"] :]), _rate(after[: len(after) * 95 // 100])
    return Result(sizes, halted, canaries, done, len(times), provider.refunds, still_open, *rates)


def _sizes(api: Api) -> list[int]:
    return [group["count"] for group in api.items("/dead-letter-groups")]


def _ended(api: Api, bulk: dict[str, Any]) -> dict[str, Any]:
    def ended() -> dict[str, Any] | None:
        found: dict[str, Any] = api.read(f"/bulk-retries/{bulk['id']}")
        return found if found["status"] != "running" and not found["retrying"] else None

    return wait_until(ended, "the bulk retry's end", timeout=_PATIENCE, interval=0.5)


def _rate(times: list[float]) -> float:
    return (len(times) - 1) / (times[-1] - times[0]) if len(set(times)) > 1 else 0


@click.command()
@click.option("--letters", default=10_000, show_default=True)
@click.option("--rate", default=100.0, show_default=True, help="Retries a second to ask for.")
def main(letters: int, rate: float) -> None:
    """Starts its own Kafka, PostgreSQL and Redis. Exits 1 where a check fails."""
    with tempfile.TemporaryDirectory() as folder, Kafka() as kafka, Postgres() as postgres, Redis() as redis:
        stores = {"DATABASE_URL": postgres.create_database(), "REDIS_URL": redis.url}
        result = clear_outage(Path(folder), kafka, stores, letters, rate)
    halted, done, rates = result.during_outage, result.after_outage, (result.rate_before_kill, result.rate_after_kill)
    checks = {
        f"groups of {result.group_sizes}": result.group_sizes[0] == letters,
        f"in the outage: {halted['status']} after {result.sent_during_outage} sends": (
            (halted["status"], result.sent_during_outage) == ("halted", halted["canary"])
        ),
        f"after it, with `work` killed midway: {done['status']}, {done['recovered']} recovered": (
            (done["status"], done["recovered"]) == ("done", letters)
        ),
        f"{result.sent_after_outage} sends refunded {len(result.refunds)} orders": (
            result.sent_after_outage == len(result.refunds) == letters
        ),
        f"asked for {rate:g} a second: {rates[0]:.1f} before the kill, {rates[1]:.1f} after": (
            all(abs(each / rate - 1) <= 0.1 for each in rates)
        ),
    }
    for text, holds in checks.items():
        click.echo(f"{'ok    ' if holds else 'MISSED'} {text}")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()

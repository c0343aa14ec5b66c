"""Clears an outage's dead letters on real servers, and counts the provider's refunds: `python -m harness.outage`."""

import json
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import click
from confluent_kafka import Consumer, Producer, TopicPartition

from harness.monitor import Api, Monitor
from harness.servers import Kafka, KafkaCluster, Postgres, Redis, wait_until
from saga_monitor.domain.states import BulkStatus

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
TOPICS = ("paid", "refund", "refunded", "shipped", "lost", "refund-dlt")
PARTITIONS = 3
_OTHER_CAUSES = ("card {id} has expired", "the account is closed", "currency not supported")
_TIMEOUT_SECONDS = 900
# The measured rate of retries may differ from the requested one by this fraction.
_RATE_TOLERANCE = 0.1


class Provider(threading.Thread):
    """A payment provider that refunds whatever it is asked to, as often as it is asked, unless it is down."""

    def __init__(self, address: str, prefix: str) -> None:
        super().__init__(daemon=True)
        self.down = True
        self.stopping = False
        self.refunds: Counter[str] = Counter()
        self.retry_times: list[float] = []
        self._prefix = prefix
        self._producer = Producer({"bootstrap.servers": address, "enable.idempotence": True})
        self._consumer = Consumer({"bootstrap.servers": address, "group.id": f"{prefix}provider"})
        self._consumer.assign([TopicPartition(f"{prefix}refund", number, 0) for number in range(PARTITIONS)])

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping = True
        self.join()

    def send(self, topic: str, order: dict[str, Any], headers: Any = None) -> None:
        self._producer.produce(self._prefix + topic, json.dumps(order), order["id"], headers=headers)

    def run(self) -> None:
        while not self.stopping:
            for message in self._consumer.consume(500, 0.05):
                self._handle(message)
            self._producer.poll(0)
        self._consumer.close()

    def _handle(self, message: Any) -> None:
        """Refund an order, or dead-letter the request as Spring does, with an error text that varies."""
        order = json.loads(message.value())
        if message.headers():
            self.retry_times.append(message.timestamp()[1] / 1000)
        if not (self.down or order["fault"]):
            self.refunds[order["id"]] += 1
            return self.send("refunded", order)
        host = f"psp-{message.offset() % 7}.example.com:443"
        moment = time.strftime("%Y-%m-%dT%H:%M:%SZ")
        error = (
            order["fault"]
            or f"Refund {uuid.uuid4()} failed at {moment}: {host} gave no answer in {message.offset()} ms"
        )
        origin = {
            "topic": message.topic().encode(),
            "partition": message.partition().to_bytes(4, "big"),
            "offset": message.offset().to_bytes(8, "big"),
        }
        headers = list(message.headers() or ())
        headers += [(f"kafka_dlt-original-{name}", value) for name, value in origin.items()]
        return self.send("refund-dlt", order, [*headers, ("kafka_dlt-exception-message", error.encode())])


@dataclass
class Result:
    """What `clear_outage` saw. `during_outage` and `after_outage` are the two bulk retries, as the API returns them."""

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
    """Dead-letter `letters` refunds, and bulk-retry them while the provider is down and again when it is back.

    The `work` process is killed and replaced halfway through the second bulk retry. A few letters have other causes,
    and must stay open.
    """
    prefix = f"outage-{uuid.uuid4().hex[:8]}."
    kafka.create_topics(*(prefix + topic for topic in TOPICS), partitions=PARTITIONS)
    (folder / "definitions").mkdir()
    (folder / "definitions" / "order.yaml").write_text(DEFINITION)
    provider = Provider(kafka.address, prefix)
    other_letters = 3 * len(_OTHER_CAUSES)
    settings = {"KAFKA": kafka.address, "DEFINITIONS": str(folder / "definitions"), "TOPIC_PREFIX": prefix, **stores}
    with Monitor(folder, **settings) as monitor, provider:
        for number in range(letters + other_letters):
            fault = _OTHER_CAUSES[number % len(_OTHER_CAUSES)].format(id=number) if number < other_letters else ""
            for topic in ("paid", "lost", "refund"):
                provider.send(topic, {"id": f"order-{number}", "fault": fault})
        [work] = monitor.start_roles()["work"]
        api = monitor.api
        wait_until(
            lambda: sum(_group_sizes(api)) == letters + other_letters,
            "every letter",
            timeout=_TIMEOUT_SECONDS,
            interval=1,
        )
        monitor.wait_until_ready()
        sizes = _group_sizes(api)
        request = {"group": api.read("/dead-letter-groups")["items"][0]["id"], "rate": rate}

        halted = _wait_for_end(api, api.post("/bulk-retries", json=request).raise_for_status().json())
        canaries = len(provider.retry_times)
        provider.down = False

        bulk = api.post("/bulk-retries", json=request).raise_for_status().json()
        wait_until(lambda: len(provider.retry_times) >= letters // 2, "half of the retries", timeout=_TIMEOUT_SECONDS)
        work.kill()
        killed_at = time.time()
        monitor.start("work")
        done = _wait_for_end(api, bulk)
        still_open = sum(_group_sizes(api))
    times = sorted(provider.retry_times[canaries:])
    before = [sent_at for sent_at in times if sent_at <= killed_at]
    after = [sent_at for sent_at in times if sent_at > killed_at]
    # The few that were in doubt at the kill wait out their timeout, which in a short run is after all the others.
    rates = rate_of(before[bulk["canary"] :]), rate_of(after[: len(after) * 95 // 100])
    return Result(sizes, halted, canaries, done, len(times), provider.refunds, still_open, *rates)


def _group_sizes(api: Api) -> list[int]:
    return [group["count"] for group in api.items("/dead-letter-groups")]


def _wait_for_end(api: Api, bulk: dict[str, Any]) -> dict[str, Any]:
    """Wait until a bulk retry has stopped and has no retry in flight, and return it."""

    def ended() -> dict[str, Any] | None:
        current: dict[str, Any] = api.read(f"/bulk-retries/{bulk['id']}")
        return current if current["status"] != BulkStatus.RUNNING and not current["retrying"] else None

    return wait_until(ended, "the bulk retry's end", timeout=_TIMEOUT_SECONDS, interval=0.5)


def rate_of(times: list[float]) -> float:
    """Return how many of these sorted times there are to a second."""
    return (len(times) - 1) / (times[-1] - times[0]) if len(set(times)) > 1 else 0


@click.command()
@click.option("--letters", default=10_000, show_default=True)
@click.option("--rate", default=100.0, show_default=True, help="Retries a second to ask for.")
def main(letters: int, rate: float) -> None:
    """Starts its own Kafka, PostgreSQL and Redis. Exits 1 where a check fails."""
    with tempfile.TemporaryDirectory() as folder, Kafka() as kafka, Postgres() as postgres, Redis() as redis:
        stores = {"DATABASE_URL": postgres.create_database(), "REDIS_URL": redis.url}
        result = clear_outage(Path(folder), kafka, stores, letters, rate)
    halted = result.during_outage
    done = result.after_outage
    rates = (result.rate_before_kill, result.rate_after_kill)
    checks = {
        f"groups of {result.group_sizes}": result.group_sizes[0] == letters,
        f"in the outage: {halted['status']} after {result.sent_during_outage} sends": (
            (halted["status"], result.sent_during_outage) == (BulkStatus.HALTED, halted["canary"])
        ),
        f"after it, with `work` killed midway: {done['status']}, {done['recovered']} recovered": (
            (done["status"], done["recovered"]) == (BulkStatus.DONE, letters)
        ),
        f"{result.sent_after_outage} sends refunded {len(result.refunds)} orders": (
            result.sent_after_outage == len(result.refunds) == letters
        ),
        f"asked for {rate:g} a second: {rates[0]:.1f} before the kill, {rates[1]:.1f} after": (
            all(abs(measured / rate - 1) <= _RATE_TOLERANCE for measured in rates)
        ),
    }
    for text, holds in checks.items():
        click.echo(f"{'ok    ' if holds else 'MISSED'} {text}")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()

"""A backlog that is larger than what the reader may hold, so that partitions are paused and resumed."""

import json
import time
from collections import Counter

import psycopg
import pytest

from harness.servers import wait_until

ORDERS = 30_000
STORED = 'SELECT count(*), count(DISTINCT (stream_id, "offset")) FROM monitor_record'
WRITES = "SELECT version, state FROM monitor_saga"


def fill(shop, settings):
    producer, began = shop.producer(settings), int(time.time() - 600) * 1000
    for number in range(ORDERS):
        value = json.dumps({"order_id": number, "status": "PAID", "padding": f"{number:x}" * 400}).encode()
        for topic in (shop.commands, shop.events):
            producer.produce(topic, value, timestamp=began + number)
        if number % 5000 == 0:
            assert producer.flush(120) == 0
    assert producer.flush(120) == 0


def stored_whole(store):
    wait_until(lambda: store.execute(STORED).fetchone()[1] == 2 * ORDERS, "the backlog", timeout=300, interval=0.5)
    assert store.execute(STORED).fetchone() == (2 * ORDERS, 2 * ORDERS)
    return Counter(store.execute(WRITES).fetchall())


@pytest.mark.parametrize("settings", [{}, {"compression.type": "zstd", "linger.ms": 500}], ids=["plain", "compressed"])
def test_it_is_stored_whole_and_most_sagas_are_written_once(shop, postgres, redis, settings):
    fill(shop, settings)
    url = postgres.create_store()
    with shop.monitor(DATABASE_URL=url, REDIS_URL=redis.url) as monitor, psycopg.connect(url, autocommit=True) as store:
        monitor.start("ingest")
        writes = stored_whole(store)
    assert {state for _, state in writes} == {"completed"}
    # Read topic by topic, nearly every saga is written twice.
    assert writes[1, "completed"] > ORDERS / 2


def test_a_process_that_joins_and_leaves_midway_loses_and_repeats_nothing(shop, postgres, redis):
    fill(shop, {})
    url = postgres.create_store()
    with shop.monitor(DATABASE_URL=url, REDIS_URL=redis.url) as monitor, psycopg.connect(url, autocommit=True) as store:
        processes = [monitor.start("ingest")]
        for share in (0.1, 0.4):
            wait_until(lambda: store.execute(STORED).fetchone()[0] > share * 2 * ORDERS, "a part")  # noqa: B023
            processes.append(monitor.start("ingest"))
        processes[0].stop()
        assert {state for _, state in stored_whole(store)} == {"completed"}

"""Compares the cost of storing a record in a saga of 20,000 records with that in a saga of 20.

It runs as a process of its own on the benchmark's store, and prints its result as JSON.
"""

import json
import statistics
import time
from itertools import count

from saga_monitor.cli.options import start_django

start_django()

from harness.bench.traffic import Traffic  # noqa: E402
from saga_monitor.domain.record import Record  # noqa: E402
from saga_monitor.services.definitions import active_definitions  # noqa: E402
from saga_monitor.services.ingest.batch import Batch  # noqa: E402
from saga_monitor.services.ingest.batch_write import store_batch  # noqa: E402
from saga_monitor.store import clock  # noqa: E402
from saga_monitor.store.models import Stream  # noqa: E402

_LONG_SAGA_RECORDS = 20_000
_SHORT_SAGA_RECORDS = 20
_ROUNDS = 100

traffic = Traffic(seed=3)
offsets = count()
definition = traffic.definitions[0]
_, _, match = next(definition.matches())
stream = Stream.objects.create(source="bench", topic=match.topic, partition=0)


def seconds_to_store(saga_id: str, length: int) -> float:
    """Add `length` records to a saga in one batch, and return how long that took."""
    records = []
    for _ in range(length):
        message = traffic.message(definition, match, saga_id, clock.now())
        offset = next(offsets)
        records.append(Record(message.topic, 0, offset, message.time, message.key, message.value, message.headers))
    batch = Batch(active_definitions())
    began = time.perf_counter()
    for record in records:
        batch.add(batch.partition_batch(stream.pk, match.topic, stream.position), record.offset, record)
    store_batch(batch)
    return time.perf_counter() - began


seconds_to_store("long", _LONG_SAGA_RECORDS)
ratios = []
for number in range(_ROUNDS):
    seconds_to_store(f"short-{number}", _SHORT_SAGA_RECORDS)
    ratios.append(seconds_to_store("long", 1) / seconds_to_store(f"short-{number}", 1))
print(json.dumps({"ratio": statistics.median(ratios), "page": f"/sagas/{definition.name}/long"}))  # noqa: T201

"""Compares ingest where a definition has an `alias` with ingest of the same records where none has."""

import json
import shutil
import statistics
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from random import Random

from harness.bench.environment import Environment, measure_rate, store_of
from harness.bench.report import Report, progress
from harness.bench.traffic import DEFINITION_FILES, PARTITIONS, Message
from saga_monitor.domain.times import HOUR, MILLISECOND
from saga_monitor.store import clock

_TARGET = 1.5
_SPACING = 4 * MILLISECOND
_STEP_SPACING = 75 * MILLISECOND
_CART_TOPICS = ("reserve", "reserved", "place", "placed")
_ORDER_TOPICS = ("charge", "charged", "ship", "shipped")
_DEFINITION = """
version: 1
saga: {name}
id: cart
steps:
  - {{name: reserve, started: {name}.reserve, completed: {name}.reserved}}
  - {{name: place, started: {name}.place, completed: {{topic: {name}.placed{alias}}}}}
  - {{name: pay, started: {{topic: {name}.charge{id}}}, completed: {{topic: {name}.charged{id}}}}}
  - {{name: ship, started: {{topic: {name}.ship{id}}}, completed: {{topic: {name}.shipped{id}}}}}
"""
_COMPLETED = "SELECT count(*) FROM monitor_saga WHERE type = 'busy' AND state = 'completed'"


def compare_aliases(environment: Environment, report: Report, rounds: int, backlog: int, sagas: int) -> None:
    """Time the `backlog` of the usual types beside an idle type with an alias, and then `sagas` of such a type."""
    topics = [f"{name}.{topic}" for name in ("idle", "busy") for topic in (*_CART_TOPICS, *_ORDER_TOPICS)]
    environment.kafka.create_topics(*topics, partitions=PARTITIONS)
    own_records = environment.produce(sorted(_messages(sagas)))
    for title, name, records, completed in (
        ("other types", "idle", backlog, 0),
        ("its own", "busy", own_records, sagas),
    ):
        folders = [_definitions(environment, name, has_alias=has_alias) for has_alias in (False, True)]
        for processes in (1, 2):
            pairs = [
                [_rate(environment, each, processes, records, completed) for each in folders] for _ in range(rounds)
            ]
            plain, aliased = map(statistics.median, zip(*pairs, strict=True))
            ratio = statistics.median(without / with_alias for without, with_alias in pairs)
            measure = f"Cost of an alias to {title}, {processes} ingest ({aliased:,.0f} against {plain:,.0f} records/s)"
            report.at_most(measure, ratio, _TARGET, "{:.2f}×")


def _messages(sagas: int) -> Iterator[Message]:
    """Yield sagas that are keyed by a cart and then by an order. Every record has both ids, so no alias is needed."""
    random = Random(5)
    first_start = clock.now() - HOUR
    for number in range(sagas):
        cart, order = (str(uuid.UUID(int=random.getrandbits(128), version=4)) for _ in range(2))
        value = json.dumps({"cart": cart, "order": order, "items": [{"sku": "A-1", "quantity": 2}]}).encode()
        for index, topic in enumerate((*_CART_TOPICS, *_ORDER_TOPICS)):
            key = (cart if topic in _CART_TOPICS else order).encode()
            time = first_start + number * _SPACING + index * _STEP_SPACING
            yield Message(time, f"busy.{topic}", zlib.crc32(key) % PARTITIONS, key, value, ())


def _definitions(environment: Environment, name: str, *, has_alias: bool) -> Path:
    folder = environment.folder / f"{name}-{has_alias}"
    folder.mkdir()
    keys = {"alias": ", alias: order", "id": ", id: order"} if has_alias else {"alias": "", "id": ""}
    (folder / f"{name}.yaml").write_text(_DEFINITION.format(name=name, **keys))
    for file in DEFINITION_FILES if name == "idle" else ():
        shutil.copy(file, folder)
    return folder


def _rate(environment: Environment, definitions: Path, processes: int, records: int, completed: int) -> float:
    """Ingest the records into a new store, and refuse a result for which a link was missed."""
    with environment.monitor(definitions=definitions) as monitor, store_of(monitor) as store:
        started = [monitor.start("ingest") for _ in range(processes)]
        rate = measure_rate(started[0], store, records)
        if (stored := store.execute(_COMPLETED).fetchone()[0]) != completed:
            raise RuntimeError(f"{stored} sagas are completed, and not {completed}")
    progress(f"{definitions.name}, {processes} ingest: {rate:,.0f} records/s")
    return rate

"""The monitor's own command, with `traps` set in its write and send paths. Each wrapper calls the real code."""

import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import django

from harness.chaos.sabotage import SABOTAGES, wrap
from harness.chaos.traps import FOLDER_VARIABLE, SABOTAGE_VARIABLE, Point, Traps
from saga_monitor.cli.main import main


def set_traps(traps: Traps) -> None:
    writer = threading.local()

    def track(real: Any, batch: Any) -> Any:
        traps.reach(Point.BEFORE_BATCH)
        writer.stores_records = False
        return real(batch)

    def insert(real: Any, rows: Any) -> None:
        real(rows)
        writer.stores_records = bool(rows)

    def save(real: Any, metrics: Any) -> None:
        # The last write, after which the transaction holds every lock that it takes.
        real(metrics)
        if getattr(writer, "stores_records", False):
            traps.reach(Point.BEFORE_COMMIT)

    def publish(real: Any, *arguments: Any, **options: Any) -> None:
        if getattr(writer, "stores_records", False):
            traps.reach(Point.AFTER_COMMIT)
        real(*arguments, **options)

    def send(real: Any, producer: Any, records: Any, in_time: Callable[[], bool]) -> Any:
        def in_time_then_stopped() -> bool:
            # The worst moment: the sender has just found its claim good, and nothing will ask again.
            answer = in_time()
            traps.reach(Point.BEFORE_PRODUCE)
            return answer

        reports = real(producer, records, in_time_then_stopped)
        traps.reach(Point.AFTER_PRODUCE)
        return reports

    wrap("saga_monitor.workers.batch_writer:store_batch", track)
    wrap("saga_monitor.store.record_rows:insert", insert)
    wrap("saga_monitor.store.metrics:MetricDeltas.save", save)
    wrap("saga_monitor.live.publisher:ChangePublisher.publish", publish)
    wrap("saga_monitor.kafka.producer:RetryProducer.send", send)


def _set_up_then_rig() -> None:
    """The monitor's modules cannot be imported until the command has read its flags and set Django up."""
    django.setup = _set_up
    _set_up()
    set_traps(Traps(Path(os.environ[FOLDER_VARIABLE])))
    if sabotage := os.environ[SABOTAGE_VARIABLE]:
        wrap(*SABOTAGES[sabotage])


if __name__ == "__main__":
    _set_up = django.setup
    django.setup = _set_up_then_rig  # type: ignore[assignment]
    main()

"""Runs the monitor's own command with failpoints in its write and send paths. Each wrapper calls the real code."""

import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import django

from harness.chaos.failpoints import FOLDER_VARIABLE, SABOTAGE_VARIABLE, Failpoint, Failpoints
from harness.chaos.sabotage import SABOTAGES, wrap
from saga_monitor.cli.main import main


def install_failpoints(failpoints: Failpoints) -> None:
    """Wrap the functions around a batch's commit, a retry's produce and a rebuild's chunk, to reach the failpoints."""
    thread_state = threading.local()

    def store_batch(real: Any, batch: Any) -> Any:
        failpoints.reach(Failpoint.BEFORE_BATCH)
        thread_state.stores_records = False
        return real(batch)

    def insert(real: Any, rows: Any) -> None:
        real(rows)
        thread_state.stores_records = bool(rows)

    def save(real: Any, metrics: Any) -> None:
        # The last write, after which the transaction holds every lock that it takes.
        real(metrics)
        if getattr(thread_state, "stores_records", False):
            failpoints.reach(Failpoint.BEFORE_COMMIT)

    def publish(real: Any, *arguments: Any, **options: Any) -> None:
        if getattr(thread_state, "stores_records", False):
            failpoints.reach(Failpoint.AFTER_COMMIT)
        real(*arguments, **options)

    def send(real: Any, producer: Any, records: Any, in_time: Callable[[], bool]) -> Any:
        def in_time_then_failpoint() -> bool:
            # The worst moment: the sender has just found its claim good, and nothing will ask again.
            is_in_time = in_time()
            failpoints.reach(Failpoint.BEFORE_PRODUCE)
            return is_in_time

        reports = real(producer, records, in_time_then_failpoint)
        failpoints.reach(Failpoint.AFTER_PRODUCE)
        return reports

    def move_records(real: Any, uow: Any, rows: Any, *arguments: Any) -> None:
        real(uow, rows, *arguments)
        # An earlier chunk is committed by then, so the rebuild is left half done.
        if not rows or rows[0].id > 1:
            failpoints.reach(Failpoint.REMATCHING)

    def bring_up_to_date(real: Any, *arguments: Any) -> None:
        real(*arguments)
        failpoints.reach(Failpoint.REJUDGING)

    wrap("saga_monitor.services.ingest.rebuild:_move_records", move_records)
    wrap("saga_monitor.services.ingest.rebuild:_bring_up_to_date", bring_up_to_date)
    wrap("saga_monitor.services.ingest.pending_batch:store_batch", store_batch)
    wrap("saga_monitor.store.record_rows:insert", insert)
    wrap("saga_monitor.store.metrics:MetricDeltas.save", save)
    wrap("saga_monitor.live.publisher:ChangePublisher.publish", publish)
    wrap("saga_monitor.kafka.producer:RetryProducer.send", send)


def _setup_and_instrument() -> None:
    """Stand in for `django.setup` once, and instrument the monitor after it.

    The monitor's modules cannot be imported until the command has read its flags and set Django up.
    """
    django.setup = _django_setup
    _django_setup()
    install_failpoints(Failpoints(Path(os.environ[FOLDER_VARIABLE])))
    if sabotage := os.environ[SABOTAGE_VARIABLE]:
        wrap(*SABOTAGES[sabotage])


if __name__ == "__main__":
    _django_setup = django.setup
    django.setup = _setup_and_instrument  # type: ignore[assignment]
    main()

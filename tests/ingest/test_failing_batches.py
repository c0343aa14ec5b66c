"""A record that cannot be stored is set aside, an outage is waited out, and both are told."""

import threading
from dataclasses import replace
from unittest.mock import Mock

import pytest
from django.db import InterfaceError, InternalError, OperationalError, ProgrammingError, connection
from django.test import Client

from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.domain.times import MINUTE, SECOND
from saga_monitor.services.ingest import pending_batch
from saga_monitor.services.ingest.batch_write import store_batch
from saga_monitor.services.ingest.pending_batch import PendingBatch
from saga_monitor.services.ingest.set_aside import retry_set_aside
from saga_monitor.store import metrics
from saga_monitor.store.models import Saga, SetAsideRecord, StoredRecord, Stream
from saga_monitor.workers import heartbeat, loop
from saga_monitor.workers.loop import Loop, OutageLogger
from tests.support.builders import story

REFUSING = {
    "sqlite": "CREATE TRIGGER refuse BEFORE INSERT ON monitor_record WHEN NEW.key = CAST('poison' AS BLOB) "
    "BEGIN SELECT RAISE(ABORT, 'refused'); END",
    "postgresql": "ALTER TABLE monitor_record ADD CONSTRAINT refuse CHECK (key <> 'poison')",
}
ACCEPTING = {"sqlite": "DROP TRIGGER refuse", "postgresql": "ALTER TABLE monitor_record DROP CONSTRAINT refuse"}


def make_database(statements):
    with connection.cursor() as cursor:
        cursor.execute(statements[connection.vendor])


def ingest_despite_poison(app):
    """Store the unread records while the database refuses those with the key `poison`."""
    make_database(REFUSING)
    pending = PendingBatch(app.take_batch())
    while not pending.is_stored:
        pending.advance()


def problems():
    return " ".join(Client().get("/readyz").json()["problems"])


@pytest.fixture(params=["app", pytest.param("postgres_app", marks=pytest.mark.external)])
def any_app(request):
    return request.getfixturevalue(request.param)


def test_a_refused_record_is_kept_while_the_rest_go_on_and_its_saga_is_not_flagged(any_app, caplog):
    app = any_app
    for saga_id in ("lacking", "silent"):
        app.kafka.produce("pay", {"id": saga_id})
    answer = app.kafka.produce("paid", {"id": "lacking"}, b"poison", [("trace", b"t")])
    app.kafka.produce("shipped", {"id": "other"})
    app.kafka.produce("paid", {"id": "other"})
    ingest_despite_poison(app)
    browser = app.signed_in("viewer")
    warned = [
        id_ for id_ in ("lacking", "silent") if "this saga could not be" in browser.get(f"/sagas/order/{id_}").text
    ]
    assert warned == ["lacking"]
    app.skip(30)
    assert list(Saga.objects.filter(stuck=True).values_list("external_id", flat=True)) == ["silent"]
    assert Saga.objects.get(external_id="other").state == "completed"
    assert "1 record could not be stored" in problems()
    assert "paid[0]@1 cannot be stored" in caplog.text
    assert "lacking</span> lacks it" in browser.get("/health").text

    app.clock.now += MINUTE
    assert (retry_set_aside(), retry_set_aside(), SetAsideRecord.objects.count()) == (True, False, 1)
    make_database(ACCEPTING)
    app.clock.now += MINUTE
    assert (retry_set_aside(), SetAsideRecord.objects.count()) == (True, 0)
    assert bytes(StoredRecord.objects.get(key=b"poison").value) == answer.value
    assert sum(metrics.read_counters([metrics.RECORDS]).values()) == 5
    app.skip(10)
    assert app.get("/sagas/order/lacking")["steps"]["pay"] == "completed"
    assert Saga.objects.get(external_id="lacking").stuck
    assert "could not be stored" not in problems()


def test_nothing_is_sent_for_a_saga_that_lacks_a_record_even_by_force(app):
    queued, later = app.failed_charges(2)
    app.kafka.produce("pay", {"id": "stuck"})
    app.skip(30)
    app.post(f"/dead-letters/{queued}/retry", 202)
    for saga_id in ("o0", "o1", "stuck"):
        app.kafka.produce("paid", {"id": saga_id}, b"poison")
    ingest_despite_poison(app)
    forced = {"force": True, "reason": "in a hurry"}
    resend = {"type": "order", "id": "stuck", "step": "pay"}
    assert "could not be stored" in app.post(f"/dead-letters/{later}/retry", 409, **forced)["detail"]
    assert "could not be stored" in app.post("/resends", 409, **resend, **forced)["detail"]
    app.run_for(1)
    assert app.kafka.sent == []
    assert "could not be stored" in app.get(f"/dead-letters/{queued}")["send_problem"]


@pytest.mark.parametrize(
    "error",
    [
        OperationalError("database or disk is full"),
        InterfaceError("the connection is closed"),
        InternalError("cannot execute UPDATE in a read-only transaction"),
        ProgrammingError("permission denied"),
        DecoderUnavailableError("no answer"),
    ],
    ids=str,
)
def test_an_outage_of_any_length_sets_nothing_aside(store, monkeypatch, error):
    def fail(_):
        raise error

    pending = PendingBatch(store.batch(story("reserve reserved charge charged charged")))
    with monkeypatch.context() as patch:
        patch.setattr(pending_batch, "store_batch", fail)
        for _ in range(30):
            with pytest.raises(type(error)):
                pending.advance()
    while not pending.is_stored:
        pending.advance()
    assert (SetAsideRecord.objects.count(), StoredRecord.objects.count()) == (0, 5)


def test_a_batch_that_keeps_timing_out_is_split_until_it_passes(store, monkeypatch):
    def store_if_small(batch):
        if batch.records > 2:
            raise OperationalError("canceling statement due to statement timeout")
        store_batch(batch)

    monkeypatch.setattr(pending_batch, "store_batch", store_if_small)
    pending = PendingBatch(store.batch(story("reserve reserved charge charged")))
    for _ in range(3):
        with pytest.raises(OperationalError):
            pending.advance()
    pending.advance()
    pending.advance()
    assert (pending.is_stored, StoredRecord.objects.count()) == (True, 4)


def test_the_halves_of_a_batch_keep_its_gaps_and_its_end(store):
    batch = store.batch([])
    stream = Stream.objects.create(source="kafka", topic="charge", partition=0, position=0)
    part = batch.partition_batch(stream.pk, "charge", 0)
    for position, each in zip((3, 9), story("charge charge"), strict=True):
        batch.add(part, position, each)
    part.gaps, part.end = [(0, 3), (4, 9)], 12
    assert [store_batch(half) for half in batch.halves()] == [1, 1]
    assert (store.counter(metrics.GAPS), Stream.objects.get().position) == (8, 12)


@pytest.fixture
def heartbeat_file(tmp_path, settings, monkeypatch):
    settings.MONITOR = replace(settings.MONITOR, heartbeat_file=tmp_path / "heartbeat")
    for name, value in (("_INTERVAL_SECONDS", 0), ("_last_beats", {}), ("_failing_until", {})):
        monkeypatch.setattr(heartbeat, name, value)
    monkeypatch.setattr(loop, "connection", Mock())  # Closing it would end the test's transaction.
    return tmp_path / "heartbeat"


def test_readyz_and_the_heartbeat_tell_of_a_loop_that_has_never_worked_until_it_does(
    store, heartbeat_file, monkeypatch
):
    monkeypatch.setattr(loop, "_RETRY_SECONDS", 0)
    stop = threading.Event()
    seen = []

    def step():
        heartbeat.beat("another loop")
        seen.append((heartbeat_file.exists(), problems()))
        heartbeat_file.unlink(missing_ok=True)
        if len(seen) <= 3:
            raise ValueError("card 4111")
        if len(seen) == 5:
            stop.set()

    Loop("rebuild", step, 0, stop).run()
    assert [(beats, "loop" in said) for beats, said in seen] == [*[(True, False)] * 3, (False, True), (True, False)]
    assert "The loop 'rebuild' has failed 3 times" in seen[3][1]
    assert "ValueError" in seen[3][1]
    assert "4111" not in seen[3][1]


def test_the_report_of_a_process_that_has_gone_lapses(store, heartbeat_file):
    outages = OutageLogger("Storing records")
    for _ in range(3):
        store.clock.now += SECOND
        outages.log_failure(OperationalError("timeout"))
    assert "Storing records" in problems()
    store.clock.now += MINUTE
    assert "Storing records" not in problems()

"""Large records are folded, rebuilt, shown and sent in bounded memory. The budgets are scaled down."""

import json
import tracemalloc

import pytest

from saga_monitor.domain.fold import fold
from saga_monitor.domain.outlines import outline
from saga_monitor.domain.record import Record
from saga_monitor.domain.replay import Replay
from saga_monitor.domain.times import DAY
from saga_monitor.kafka.time_order import TimeOrder
from saga_monitor.services.consumers.stuck_steps import update_stuck_steps
from saga_monitor.services.definitions import active_definitions, request_full_rebuild
from saga_monitor.services.ingest import batch_write, dump_import, workload
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.services.monitoring.health import health
from saga_monitor.store import record_rows
from saga_monitor.store.models import DeadLetter, Rebuild, Saga, StoredRecord
from tests.support.app import ORDER, ORDER_WITH_DECLINES, TICK
from tests.support.builders import catalog_of, letter, record, story
from tests.support.cases import CASES

PADDING = "x" * 100_000
RECORDS = 40
TOTAL_BYTES = RECORDS * len(PADDING)


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(record_rows, "BUDGET_BYTES", 4 * len(PADDING))


def peak_of(action):
    """Return the most memory that a call takes."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def large_saga(app):
    """Store one saga of many large commands, each with a card of its own, and return the commands."""
    app.failed_charges()  # So that what is loaded on first use is not measured.
    commands = [app.kafka.produce("pay", {"id": "big", "card": f"4111-{n:04}", "pad": PADDING}) for n in range(RECORDS)]
    app.ingest()
    return commands


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_outlines_fold_as_their_events_do(case):
    catalog = catalog_of(*(path.read_text() for path in case.definitions.glob("*.yaml")))
    for (saga_type, saga_id), history in Replay(catalog, case.records()).histories.items():
        outlines = [outline(event, lambda event=event: event) for event in history]
        definition = catalog.definitions[saga_type]
        assert fold(definition, saga_id, outlines)[0] == fold(definition, saga_id, history)[0]


def test_an_outline_keeps_the_fields_that_are_read_later_and_no_others():
    whole = record("charged", payment="p-1", order="o-1", pad=PADDING, headers=[("trace", PADDING.encode())])
    [event] = catalog_of().read(whole).events
    reduced = outline(event)
    assert event.routes[0].results[0].read(reduced.record, reduced.value) == "p-1"
    assert "xxx" not in repr((reduced.record, reduced.value))


def test_a_small_letter_of_a_large_saga_is_placed_and_masked_in_little_memory(app):
    commands = large_saga(app)
    app.kafka.dead_letter(commands[7], "4111-0003 and 4111-0039 were refused", names_origin=True)
    assert peak_of(app.ingest) < TOTAL_BYTES / 3
    stored = DeadLetter.objects.get(saga_external_id="big")
    assert (stored.step, stored.original_record.offset) == ("pay", commands[7].offset)
    assert "4111" not in stored.error
    assert stored.error.endswith("were refused")


def test_the_error_of_a_large_saga_is_masked_in_little_memory(bare_app):
    bare_app.install(text=ORDER_WITH_DECLINES)
    large_saga(bare_app)
    bare_app.kafka.produce("declined", {"id": "big", "why": "4111-0022 was stolen"})
    assert peak_of(bare_app.ingest) < TOTAL_BYTES / 3
    error = Saga.objects.get(external_id="big").error
    assert error.endswith("was stolen")
    assert "4111" not in error


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "reused_ids: true\n"], ids=["plain", "runs"])
def test_many_large_letters_are_rebuilt_in_little_memory_with_their_progress_shown(bare_app, more):
    app = bare_app
    app.install(text=ORDER + more)
    for command in large_saga(app)[:5]:
        app.kafka.dead_letter(command, names_origin=True)
    app.ingest()
    columns = ("key", "saga_id", "step", "attempts", "original_record_id", "altered", "error")
    before = set(DeadLetter.objects.values_list(*columns))
    request_full_rebuild()
    said = set()
    while Rebuild.objects.exists():
        assert peak_of(advance_rebuild) < TOTAL_BYTES / 3
        said.update(health(active_definitions()).problems)
    assert set(DeadLetter.objects.values_list(*columns)) == before
    assert len({sentence for sentence in said if "matching the stored records" in sentence}) > 10


def test_a_large_letter_of_no_saga_finds_its_large_original(app):
    original = app.kafka.produce("pay", {"nameless": PADDING * 2})
    app.ingest()
    for _ in range(3):
        app.kafka.dead_letter(original, names_origin=True)
    app.ingest()
    orphan = DeadLetter.objects.get()
    assert (orphan.attempts, orphan.error, orphan.original_record.offset) == (
        3,
        "the provider is down",
        original.offset,
    )


def test_a_batch_that_would_refold_too_much_is_stored_in_parts(store, monkeypatch):
    ids = [f"s{number}" for number in range(8)]
    store.feed([record("refund", id=saga_id) for saga_id in ids])
    monkeypatch.setattr(workload, "MAX_WEIGHT", sum(workload.weigh({1: 2, 2: 2}).values()))
    folded = []
    refold = batch_write.refold
    monkeypatch.setattr(batch_write, "refold", lambda active, sagas: (folded.append(len(sagas)), refold(active, sagas)))
    assert store.feed([letter("refund", 1, id=saga_id) for saga_id in ids]) == 8
    assert (folded, DeadLetter.objects.count()) == ([2, 2, 2, 2], 8)

    folded.clear()
    store.feed([letter("refund", second, id=saga_id) for second in (2, 3) for saga_id in ids])
    assert folded == [8]  # Each half would have folded them all.


def test_an_import_is_batched_by_bytes(store, monkeypatch):
    monkeypatch.setattr(dump_import, "MAX_BYTES", 2 * len(PADDING))
    store.feed(story("reserve"))
    records = (record("charge", number, pad=PADDING) for number in range(RECORDS))
    assert peak_of(lambda: dump_import.import_records(active_definitions(), "digest", records)) < TOTAL_BYTES / 3
    assert Saga.objects.get().records == RECORDS + 1


def test_retention_removes_large_sagas_a_few_at_a_time(store, monkeypatch):
    for saga_id in "abc":
        store.feed(story("reserved charged mailed shipped", id=saga_id, pad=PADDING))
    store.wait(100)
    store.wait(2 * DAY / 1e6)
    monkeypatch.setattr(workload, "MAX_WEIGHT", 1)
    assert (apply_retention(DAY), Saga.objects.count()) == (True, 2)
    while apply_retention(DAY):
        pass
    assert not StoredRecord.objects.exists()


def test_the_events_of_a_large_saga_come_in_pages_with_their_hidden_values_masked(app):
    for number in range(5):
        app.kafka.produce("pay", {"id": "big", "card": f"4111-{number}", "note": f"4111-{4 - number}", "pad": PADDING})
    app.ingest()
    pages = [app.get("/sagas/order/big")]
    while pages[-1]["next"]:
        pages.append(app.get("/sagas/order/big", cursor=pages[-1]["next"]))
    assert len(pages) > 1
    assert [event["offset"] for page in pages for event in page["events"]] == [1, 2, 3, 4, 5]
    assert "4111" not in json.dumps(pages)


def test_a_step_of_the_backlog_stays_small_however_many_partitions_have_a_large_record():
    order = TimeOrder({"order": ["pay"]}, 64 << 20)
    value = bytes(1 << 20)
    for partition in range(10):
        order.add(("pay", partition), [Record("pay", partition, 0, 10 - partition, None, value)], 1, behind=False)
    steps = list(iter(lambda: order.release(0), []))
    assert max(sum(fetched.size for fetched in step) for step in steps) <= 4 << 20
    assert sorted(fetched.partition_id[1] for step in steps for fetched in step) == list(range(10))


def test_a_resend_finds_its_whole_record_among_many_large_ones_in_little_memory(app):
    commands = large_saga(app)
    app.skip(30)
    assert (
        peak_of(lambda: update_stuck_steps(active_definitions(), [Saga.objects.get(external_id="big").pk]))
        < TOTAL_BYTES / 3
    )
    app.post("/resends", 202, type="order", id="big", step="pay", force=True, reason="it was lost")
    assert peak_of(lambda: app.run_for(0.5)) < TOTAL_BYTES / 2
    assert [sent.value for sent in app.kafka.sent] == [commands[-1].value]


def test_a_bulk_retry_of_large_letters_sends_each_whole_and_a_few_at_a_time(app):
    letter_ids = app.failed_charges(3, pad=PADDING)
    app.kafka.on_send = lambda sent: app.answer(sent, "paid")
    app.post("/bulk-retries", 202, ids=letter_ids, canary=3)
    app.run_for(2.5)
    assert [json.loads(sent.value) for sent in app.kafka.sent] == [{"id": f"o{n}", "pad": PADDING} for n in range(3)]
    assert len({time // TICK for time in app.kafka.sent_at}) == 3

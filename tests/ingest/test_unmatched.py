"""What is kept of the records that match nothing, what that is said to cost, and what a rebuild then lacks."""

from dataclasses import replace
from importlib import import_module
from types import SimpleNamespace

import pytest
from django.apps import apps
from django.db import connection

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.times import DAY, HOUR
from saga_monitor.services.definition_changes.plan import make_plan
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.services.ingest.unmatched import SAMPLES_PER_TOPIC
from saga_monitor.services.monitoring.unmatched_cost import unmatched_costs
from saga_monitor.store import metrics, record_positions, record_rows
from saga_monitor.store.models import DeadLetter, Saga, StoredCounter, StoredRecord
from tests.support.app import ORDER

PICKY = ORDER.replace("started: hold,", "started: {topic: hold, has: ours},")
WIDE = ORDER.replace(" MORE", "")
CARD = "4111111111111111"


@pytest.fixture(params=["bare_app", pytest.param("postgres_app", marks=pytest.mark.external)])
def either_app(request):
    app = request.getfixturevalue(request.param)
    install(app, PICKY)
    return app


@pytest.fixture
def app(bare_app):
    install(bare_app, PICKY)
    return bare_app


@pytest.fixture
def samples_only(settings):
    settings.MONITOR = replace(settings.MONITOR, samples_unmatched=True)


def install(app, text):
    app.install(text=text)
    while advance_rebuild():
        pass


def foreign(app, count):
    value = {"card": CARD, "note": f"paid by {CARD}"}
    return [app.kafka.produce("hold", {"id": f"x{n}", **value}, b"k", [("h", b"v")]) for n in range(count)]


def stored():
    return record_rows.by_id(list(StoredRecord.objects.filter(saga=None).values_list("id", flat=True)))


def assert_cost(rows, discarded=0):
    """Check the gauges against the rows themselves."""
    records = [row.record for row in stored()]
    size = sum(len(each.key + each.value + record_rows.pack_headers(each.headers)) for each in records)
    assert len(records) == rows
    assert unmatched_costs() == ([("hold", rows, size, discarded)] if rows or discarded else [])


def missing_by_plan():
    [plan] = make_plan(active_definitions(fresh=True), [DefinitionFile("order.yaml", WIDE)]).types
    return [note.count for note in plan.notes if note.kind == "discarded_records"]


def test_the_cost_follows_ingest_rebuilds_and_retention(either_app):
    app = either_app
    foreign(app, 3)
    app.ingest()
    assert_cost(3)
    install(app, WIDE)
    assert_cost(0)
    install(app, PICKY)
    assert_cost(3)
    assert "3 rows, " in app.signed_in("viewer").get("/health").text
    app.clock.now += 29 * DAY
    apply_retention(30 * DAY)
    assert_cost(3)
    app.clock.now += 2 * DAY
    apply_retention(30 * DAY)
    assert_cost(0)
    assert missing_by_plan() == []


def test_an_upgrade_counts_what_is_stored(app):
    foreign(app, 2)
    app.ingest()
    StoredCounter.objects.filter(name=metrics.UNMATCHED_STORED).delete()
    migration = import_module("saga_monitor.store.migrations.0024_unmatched_gauges")
    migration.count_unmatched(apps, SimpleNamespace(connection=connection))
    assert_cost(2)


def test_they_may_go_sooner_than_the_rest_but_for_a_letters_original(app):
    first, *_ = foreign(app, 3)
    app.kafka.produce("paid", b"{")
    app.ingest()
    app.kafka.dead_letter(first, names_origin=True)
    app.ingest()
    app.clock.now += 2 * HOUR
    apply_retention(30 * DAY, unmatched=HOUR)
    assert sorted(row.outcome for row in stored()) == ["matched", "unmatched", "unreadable"]
    assert DeadLetter.objects.get().original_record.offset == first.offset
    assert missing_by_plan() == [2]


def test_only_the_latest_samples_are_stored_and_without_hidden_fields(either_app, samples_only):
    app = either_app
    for _ in range(2):
        foreign(app, 30)
        app.ingest()
    assert_cost(SAMPLES_PER_TOPIC, discarded=60)
    app.clock.now += HOUR
    newest = foreign(app, 5)[-1]
    app.ingest()
    apply_retention(30 * DAY)
    assert_cost(SAMPLES_PER_TOPIC, discarded=65)
    assert not any(CARD.encode() in row.record.value for row in stored())
    assert metrics.read_counters([metrics.RECORDS]) == {("records", "hold", "unmatched", ""): 65}
    assert app.get("/unmatched")["items"][0]["offset"] == newest.offset


def test_a_rebuild_makes_no_saga_of_a_sample_and_its_plan_says_what_is_missing(app, samples_only):
    foreign(app, 30)
    app.ingest()
    assert missing_by_plan() == [30]
    install(app, WIDE)
    assert not Saga.objects.exists()
    assert_cost(SAMPLES_PER_TOPIC, discarded=30)


@pytest.mark.parametrize("letter_comes", ["before", "with", "after"])
def test_a_letters_original_is_whole_or_missing_and_never_a_sample(app, samples_only, letter_comes):
    [original] = foreign(app, 1)
    app.kafka.dead_letter(original, names_origin=True)
    records = app.kafka.take_unread()
    batches = {"before": [records[1:], records[:1]], "with": [records], "after": [records[:1], records[1:]]}
    for batch in batches[letter_comes]:
        app.kafka._unread = batch
        app.ingest()
    kept = record_rows.by_id(list(filter(None, [DeadLetter.objects.get().original_record_id])))
    assert [row.record.value for row in kept] == ([] if letter_comes == "after" else [original.value])


def test_the_search_for_a_discarded_original_ends_at_its_neighbours(app, samples_only, monkeypatch):
    for number in range(40):
        app.kafka.produce("hold", {"id": f"o{number}", "ours": 1})
    discarded, *_ = foreign(app, SAMPLES_PER_TOPIC + 1)
    app.ingest()
    looks = []
    look = record_positions._in_id_range
    monkeypatch.setattr(record_positions, "_FIRST_REACH", 25)
    monkeypatch.setattr(record_positions, "_in_id_range", lambda *range_: looks.append(range_) or look(*range_))
    app.kafka.dead_letter(discarded, names_origin=True)
    app.ingest()
    assert len(looks) == 2

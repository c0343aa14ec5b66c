"""What retention keeps of a removed saga: that nothing of it is lost, how small it is, and for how long it stays."""

from random import Random

import pytest
from django.db import connection

from saga_monitor.domain.items import item_slot
from saga_monitor.domain.summary import SignalTimes
from saga_monitor.domain.times import DAY
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.store import metrics, saga_rows, tombstone_rows
from saga_monitor.store.models import Saga, Tombstone, TombstoneLayout
from saga_monitor.store.saga_rows import tombstone_digest
from saga_monitor.store.transactions import write_transaction
from tests.support.builders import ORDER, START, story

HAPPY = "reserve reserved charge charged mail mailed ship shipped"


def age(store, days, **kept):
    store.wait(days * 86_400)
    store.wait(2)
    while apply_retention(DAY, **kept):
        pass


def test_every_time_comes_back_exactly(db):
    random = Random(1)

    def times():
        unit = random.choice([0, 1, 1000, -DAY])
        return SignalTimes(*(random.choice([0, START, START]) + unit * random.randrange(3) for _ in range(4)))

    tombstones = {}
    for number in range(200):
        slots = random.sample(["a", "b", "c", item_slot("a", f"sku-{number}")], random.randrange(5))
        remains = tombstone_rows.Remains(random.choice([None, START]), b"kept", {slot: times() for slot in slots})
        tombstones[tombstone_digest(("order", str(number)))] = remains
    tombstone_rows.save(tombstones, START)
    assert dict(tombstone_rows.find([*tombstones, tombstone_digest(("order", "other"))])) == tombstones
    assert TombstoneLayout.objects.count() <= 2**3


def test_sagas_that_went_the_same_way_share_their_names(store):
    store.feed([record for number in range(5) for record in story(HAPPY, id=f"o{number}")])
    age(store, 2)
    sizes = [len(digest) + len(content) for digest, content in Tombstone.objects.values_list("digest", "bookkeeping")]
    assert (len(sizes), TombstoneLayout.objects.count()) == (5, 1)
    assert max(sizes) <= 60


def test_on_postgres_a_tombstone_takes_under_half_of_320_bytes_with_its_indexes(postgres_app):
    signals = {f"step{n}.completed": SignalTimes(*[START + n * 5_432_000] * 4) for n in range(8)}
    remains = tombstone_rows.Remains(None, b"kept", signals)
    with write_transaction():
        tombstone_rows.save({tombstone_digest(("order", str(number))): remains for number in range(5000)}, START)
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_total_relation_size('monitor_tombstone') / count(*) FROM monitor_tombstone")
        assert cursor.fetchone()[0] < 160


def test_a_tombstone_of_an_earlier_release_is_found_and_then_replaced(store):
    store.feed(story(HAPPY))
    store.wait(2)
    [row] = saga_rows.by_id([Saga.objects.get().pk])
    kept = saga_rows.unpack_bookkeeping(row.bookkeeping)
    kept.inherited = saga_rows.unpack_summary(row.summary).signals
    age(store, 2)
    Tombstone.objects.update(digest=tombstone_digest(row.key), bookkeeping=saga_rows.pack(kept))
    for _ in range(2):
        store.feed(story("charge"))
        assert (store.saga()["state"], store.counter(metrics.SAGAS, "started")) == ("completed", 1)
        age(store, 2)
        assert (store.sagas(), Tombstone.objects.get().digest[0]) == ({}, "~")


@pytest.mark.parametrize("more", ["", "reused_ids: true"])
@pytest.mark.parametrize(("days", "is_remembered"), [(9, True), (11, False)])
def test_a_removed_saga_is_remembered_for_as_long_as_the_setting_says(store, more, days, is_remembered):
    store.define(ORDER.replace("  - {topic: dead-inline, format: inline, error: error, added: [error]}\n", more))
    store.rebuild()
    store.feed(story(HAPPY))
    age(store, 2, tombstones=10 * DAY)
    age(store, days, tombstones=10 * DAY)
    store.feed(story("charge"))
    assert (store.saga()["state"] == "completed") == is_remembered

"""Sagas whose id changes: joining what was read before the link, and writers that race on PostgreSQL."""

from contextlib import closing
from itertools import permutations

import pytest
from django.db import connection

from saga_monitor.domain.times import DAY
from saga_monitor.services.definitions import active_definitions, request_full_rebuild
from saga_monitor.services.ingest.batch_write import store_batch
from saga_monitor.services.ingest.rebuild import advance_rebuild
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.services.unit_of_work.loaded_saga import load_saga, refold
from saga_monitor.store import saga_rows
from saga_monitor.store.models import Alias, IdLock, Saga, SearchTerm, StoredRecord
from tests.support.builders import record
from tests.support.connections import SecondConnection, uncommitted
from tests.support.store import LocalStore, assert_gauges_are_right

CHAIN = """
version: 1
saga: order
id: id
search: [mail]
steps:
  - {name: fill, completed: filled}
  - {name: place, completed: {topic: placed, alias: next}}
  - {name: pack, completed: {topic: packed, alias: next}}
  - {name: ship, completed: shipped}
"""
OTHER = "version: 1\nsaga: stock\nid: id\nsteps: [{name: count, completed: counted}]"


def chain(name=""):
    """Build the records of a saga that is a cart, then an order, then a parcel."""
    cart, order, parcel = (f"{kind}{name}" for kind in ("cart", "order", "parcel"))
    return [
        record("filled", 0, id=cart),
        record("placed", 1, id=cart, next=order),
        record("packed", 2, id=order, next=parcel),
        record("shipped", 3, id=parcel, mail=f"ann{name}"),
    ]


def assert_joined(*names):
    """Check that each saga has all its records, and the summary that a fold of them gives."""
    sagas = Saga.objects.exclude(state="").filter(type="order")
    assert sorted(sagas.values_list("external_id", "state", "records")) == [(f"cart{n}", "completed", 4) for n in names]
    definitions = active_definitions()
    for row in saga_rows.by_id([saga.pk for saga in sagas]):
        saga = load_saga(definitions, row)
        merged = saga.summary
        refold(definitions, [saga])
        assert (saga.summary, saga.row.records) == (merged, 4)
    found = SearchTerm.objects.filter(field="mail").values_list("value", "saga__external_id")
    assert set(found) == {(f"ann{name}", f"cart{name}") for name in names}
    assert_gauges_are_right()


def test_records_join_their_saga_in_any_order(store):
    store.define(CHAIN)
    orders = {f"{number:02}": order for number, order in enumerate(permutations(range(4)))}
    for turn in range(4):
        store.feed([chain(name)[order[turn]] for name, order in orders.items()])
    assert_joined(*orders)


def test_a_record_that_fits_under_both_ids_is_kept_once(store):
    store.define(CHAIN + "also: [{topic: noted}, {topic: noted, id: next}]")
    store.feed([record("noted", id="cart", next="order")])
    store.feed([record("placed", 1, id="cart", next="order")])
    assert list(StoredRecord.objects.values_list("saga__external_id", "saga__records")) == [("cart", 2)] * 2


def test_the_number_of_queries_does_not_grow_with_the_sagas_that_are_joined(store):
    store.define(CHAIN)
    counts = []
    for names in (["a"], ["b"], [f"c{number}" for number in range(30)]):
        store.feed([each for name in names for each in chain(name)[2:]])
        batch = store.batch([each for name in names for each in chain(name)[:2]])
        statements = []
        connection.connection.set_trace_callback(statements.append)
        store_batch(batch)
        connection.connection.set_trace_callback(None)
        counts.append(sum(statement.startswith("SELECT") for statement in statements))
    assert 0 < counts[2] <= counts[1]


class TestOnPostgres:
    @pytest.fixture
    def store(self, postgres_app, fake_clock):
        store = LocalStore(fake_clock)
        store.define(CHAIN, OTHER)
        store.rebuild()
        return store

    @pytest.fixture
    def other(self, store):
        with closing(SecondConnection()) as second:
            yield second

    def race(self, store, other, first, second):
        """Store `second` while the transaction that stores `first` is still open."""
        one, two = store.batch(first), store.batch(second)
        with uncommitted():
            store_batch(one)
            waiting = other.start_blocked(store_batch, two)
        waiting.result()

    def test_no_link_is_missed_whichever_of_two_writers_is_first(self, store, other):
        names = []
        for first, second in ((1, 2), (2, 1), (2, 3), (3, 2), (1, 3), (3, 1)):
            names.append(f"{first}{second}")
            records = chain(names[-1])
            store.feed([each for index, each in enumerate(records) if index not in (first, second)])
            self.race(store, other, [records[first]], [records[second]])
        assert_joined(*sorted(names))
        assert not IdLock.objects.exists()

    def test_two_writers_cannot_close_a_loop_of_links(self, store, other):
        self.race(store, other, [record("placed", id="a", next="b")], [record("packed", id="b", next="a")])
        assert list(Alias.objects.values_list("alias", "earlier_id")) == [("b", "a")]
        assert store.saga()["id"] == "a"

    def test_writers_of_other_ids_and_other_types_do_not_wait_for_one_that_links(self, store, other, monkeypatch):
        # Every writer updates the same counters just before it commits, which this one never gets to.
        monkeypatch.setattr("saga_monitor.store.metrics.MetricDeltas.save", lambda _: None)
        one = store.batch(chain("1")[1:2])
        two = store.batch([*chain("2")[2:], record("counted", id="order1")])
        with uncommitted():
            store_batch(one)
            assert other.run_unblocked(store_batch, two) == 3

    def test_a_rebuild_and_a_writer_take_turns(self, store, other):
        records = chain()
        store.feed(records[:2])
        request_full_rebuild()
        late, link = store.batch(records[3:]), store.batch(records[2:3])
        with uncommitted():
            store_batch(late)
            deleting_links = other.start_blocked(advance_rebuild)
        deleting_links.result()
        with uncommitted():
            advance_rebuild()
            linking = other.start_blocked(store_batch, link)
        linking.result()
        store.rebuild()
        assert_joined("")

    @pytest.mark.parametrize("retention_first", [True, False])
    def test_a_late_record_beside_retention_stays_with_a_saga_that_knows_its_id(self, store, other, retention_first):
        store.feed(chain())
        store.wait(2)
        store.wait(31 * 86_400)
        late = store.batch(chain()[3:])
        calls = [(apply_retention, 30 * DAY), (store_batch, late)]
        (first, argument), second = calls if retention_first else reversed(calls)
        with uncommitted():
            first(argument)
            waiting = other.start_blocked(*second)
        waiting.result()
        expected = ("parcel", "completed", 1) if retention_first else ("cart", "completed", 5)
        assert Saga.objects.values_list("external_id", "state", "records").get() == expected

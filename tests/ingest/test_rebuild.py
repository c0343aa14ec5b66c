import pytest

from saga_monitor.config.definition_files import read_definition_files
from saga_monitor.config.errors import InputError
from saga_monitor.services import definitions
from saga_monitor.services.dead_letters.resolve import resolve_letter, resolve_saga
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest import rebuild
from saga_monitor.services.monitoring.health import health
from saga_monitor.store import metrics
from saga_monitor.store.models import DeadLetter, OutboxMessage, Rebuild, Saga, SearchTerm, StoredRecord
from tests.domain.test_shapes import RENAMED
from tests.support.builders import ORDER, record, story
from tests.support.cases import CASES
from tests.support.definitions import install
from tests.support.store import OPERATOR

OTHER_ID = ORDER.replace("id: id", "id: other")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_records_that_nothing_matched_become_their_sagas(store, case, monkeypatch):
    monkeypatch.setattr(rebuild, "_RECORDS", 37)
    store.define("version: 1\nsaga: none\nid: id\nsteps: [{name: a, completed: nothing}]")
    store.clock.now = case.now - 1_500_000
    store.feed(case.records())
    install(read_definition_files(case.definitions))
    store.rebuild()
    store.wait(1.5)
    assert store.sagas() == case.expected()
    assert StoredRecord.objects.count() == len(case.records())


@pytest.mark.parametrize(
    "change", [ORDER + "dimensions: [other]\n", ORDER + "deadline: 9h\n"], ids=["rematch", "rejudge"]
)
def test_a_rebuild_ends_though_a_new_saga_comes_after_each_chunk(store, monkeypatch, change):
    monkeypatch.setattr(rebuild, "_CHUNK_SAGAS", 3)
    for number in range(7):
        store.feed(story("reserved", id=f"old-{number}"))
    store.define(change)
    for number in range(12):
        rebuild.advance_rebuild()
        store.feed(story("reserved", id=f"new-{number}"))
        progress = rebuild.rebuild_progress()
        assert progress is None or progress.done <= progress.total
    assert not Rebuild.objects.exists()
    assert set(Saga.objects.values_list("definition_version", flat=True)) == {2}


def test_a_rebuild_keeps_what_operators_did_and_lowers_no_counter_and_sends_nothing(store):
    store.feed(story("reserved charged bounced refund refund!", other="b"))
    store.feed(story("reserved shipped", id="c", other="c"))
    store.wait(2)
    resolved = DeadLetter.objects.get().pk
    resolve_letter(OPERATOR, resolved, "done by hand")
    resolve_saga(OPERATOR, "order", "a", "closed")
    before, counters = store.sagas(), metrics.read_counters([metrics.SAGAS, metrics.RECORDS])

    store.define(OTHER_ID)
    definitions.request_full_rebuild()
    store.rebuild()
    assert sorted(store.sagas()) == [("order", "b"), ("order", "c")]
    assert DeadLetter.objects.values_list("id", "saga_external_id", "status").get() == (resolved, "b", "resolved")

    store.define(ORDER.replace("id: id", "id: nowhere"))
    definitions.request_full_rebuild()
    store.rebuild()
    assert store.sagas() == {}
    assert DeadLetter.objects.values_list("id", "saga_id", "status").get() == (resolved, None, "resolved")

    store.define(ORDER)
    store.rebuild()
    store.wait(2)
    assert store.sagas() == before
    assert DeadLetter.objects.values_list("id", "saga_external_id", "status").get() == (resolved, "a", "resolved")
    after = metrics.read_counters()
    assert all(after[key] >= value for key, value in counters.items())
    assert (store.counter(metrics.SAGAS_BY_STATE), StoredRecord.objects.count(), OutboxMessage.objects.count()) == (
        2,
        7,
        0,
    )


def test_a_record_that_a_new_type_shares_is_in_both_and_a_second_rebuild_changes_nothing(store):
    store.feed(story("reserve reserved", order="o1"))
    store.define(ORDER, "version: 1\nsaga: stock\nid: id\nsteps: [{name: hold, completed: reserved}]")
    for _ in range(2):
        store.rebuild()
        assert {key[0]: saga["state"] for key, saga in store.sagas().items()} == {
            "order": "started",
            "stock": "completed",
        }
        assert (StoredRecord.objects.count(), SearchTerm.objects.count()) == (3, 1)
        definitions.request_full_rebuild()


def test_a_rebuild_finds_renames(store):
    store.define(RENAMED.replace(", alias: order", ""))
    store.feed([record("shipped", 2, order="o"), record("placed", 1, cart="c", order="o")])
    store.define(RENAMED)
    store.rebuild()
    assert (store.saga()["id"], store.saga()["state"]) == ("c", "completed")


def test_sagas_are_not_judged_in_the_middle_of_a_rebuild(store):
    store.feed(story("reserve", other="a"))
    store.define(OTHER_ID)
    store.wait(3600)
    assert not store.saga()["stuck"]
    assert "being rebuilt" in health(active_definitions(fresh=True)).problems[0]


def test_a_changed_timeout_needs_no_matching_and_takes_effect(store):
    store.feed(story("reserve"))
    store.wait(2)
    store.define(ORDER.replace("30s", "3s"))
    assert not Rebuild.objects.get().rematch
    store.rebuild()
    store.wait(1)
    assert store.saga()["stuck"]


def test_a_wrong_definition_leaves_the_old_one_active(store):
    with pytest.raises(InputError):
        store.define(ORDER + "stepz: []")
    assert list(definitions.active_definitions(fresh=True).catalog.definitions) == ["order"]


def test_the_sagas_of_a_removed_definition_stay_readable(store):
    store.feed(story("refund refund!"))
    before = store.sagas()
    store.define(RENAMED.replace("saga: order", "saga: cart"))
    store.rebuild()
    assert (store.sagas(), DeadLetter.objects.get().saga_type) == (before, "order")

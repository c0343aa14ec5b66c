"""Stored runs: what follows a run when bounds move, what they cost, retention, and turning the key on and off."""

import pytest

from saga_monitor.domain.states import Resolution
from saga_monitor.domain.times import DAY, SECOND
from saga_monitor.services import audit
from saga_monitor.services.dead_letters.resend import resend
from saga_monitor.services.dead_letters.resolve import resolve_saga
from saga_monitor.services.definitions import request_full_rebuild
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.ingest import rebuild
from saga_monitor.services.ingest.retention import apply_retention
from saga_monitor.services.sagas import findings
from saga_monitor.services.sagas.queries import find_saga, has_later_run
from saga_monitor.store import metrics, record_rows, run_rows, saga_rows
from saga_monitor.store.models import AuditEntry, DeadLetter, Finding, OutboxMessage, RunSeries, Saga, StoredRecord
from tests.support.builders import START
from tests.support.runs import RENEWAL, WITHOUT_RUNS, sent, spring_letter, states, timed, whole_runs
from tests.support.store import OPERATOR, assert_gauges_are_right


@pytest.fixture
def store(store):
    store.define(RENEWAL)
    store.clock.now = START + 5000 * SECOND
    yield store
    assert_gauges_are_right()


def run(number=None):
    return find_saga("renewal", "a", number)


def actions(number=None):
    return sorted(audit.entries_of_saga(run(number)).values_list("action", flat=True))


def age(store, days):
    store.wait(2)
    store.wait(days * 86_400)
    while apply_retention(30 * DAY):
        pass


RESUMED = "open@0 opened@1 declined@2 close@3 open@100 opened@101 paid@102"


def test_an_answer_that_is_read_before_its_send_moves_to_the_resumed_run_and_stays_in_a_rebuild(store):
    store.feed(timed(f"{RESUMED} closed@201"))
    store.feed([sent("close", 200)])
    assert states(store.runs()) == "1:failed 2:completed"
    request_full_rebuild()
    while rebuild.advance_rebuild():
        assert StoredRecord.objects.filter(saga_id=run(2).pk).count() == 3
    assert states(store.runs()) == "1:failed 2:completed"


def test_no_stored_record_is_read_again_once_a_resumed_run_has_ended(store, monkeypatch):
    for each in (*timed(RESUMED), sent("close", 200), *timed("closed@201")):
        store.feed([each])
    monkeypatch.setattr(record_rows, "skim_sagas", lambda *_: pytest.fail("stored records were read"))
    store.feed(timed("open@300 opened@301"))
    assert states(store.runs()) == "1:failed 2:completed 3:started"


def test_what_was_done_to_a_run_follows_it_when_earlier_runs_are_read(store):
    store.feed(timed("open@1000 open@2000"))
    store.wait(2)
    resend(OPERATOR, run(2), force=True, reason="lost")
    resolve_saga(OPERATOR, "renewal", "a", "by hand", run=1)
    store.feed(timed("open@0 refused@1"))
    store.feed(timed("open@1500 refused@1501"))
    store.wait(2)

    assert states(store.runs()) == "1:failed 2:resolved 3:failed 4:started"
    assert OutboxMessage.objects.get().saga.run == 4
    assert [actions(number) for number in (1, 2, 3, 4)] == [[], ["resolve_saga"], [], ["resend"]]
    assert list(audit.runs_of_entries(list(AuditEntry.objects.order_by("id"))).values()) == [4, 2]
    assert [has_later_run(run(number)) for number in (3, 4)] == [True, False]
    assert store.counter(metrics.SAGAS, "started") == 4


def test_runs_that_turn_out_to_be_one_keep_their_resolution_and_send_only_once(store):
    store.feed(timed("open@0 open@100"))
    store.wait(2)
    for number in (1, 2):
        resend(OPERATOR, run(number), force=True, reason="lost")
    resolve_saga(OPERATOR, "renewal", "a", "by hand", outcome=Resolution.COMPLETED)
    store.feed(timed("open@50"))

    assert (states(store.runs()), run().resolved_as) == ("1:resolved", "completed")
    assert actions() == ["resend", "resend", "resolve_saga"]
    sends = OutboxMessage.objects.order_by("id").values_list("saga_id", "state")
    assert list(sends) == [(run().pk, "queued"), (run().pk, "cancelled")]


def test_a_resolution_does_not_end_a_run_for_the_next_opening(store):
    store.feed(timed("open@0"))
    resolve_saga(OPERATOR, "renewal", "a", "by hand")
    store.feed(timed("open@30"))
    assert states(store.runs()) == "1:resolved"
    store.feed(timed("open@100"))
    assert states(store.runs()) == "1:resolved 2:started"


def test_equal_letters_of_two_runs_stay_apart_and_one_moves_to_its_late_original(store):
    first, second = timed("pay@2 pay@302")
    store.feed([*timed("open@0 open@100 open@300"), second, spring_letter(second, 303), spring_letter(first, 304)])
    assert [(letter.saga_run, letter.attempts) for letter in DeadLetter.objects.all()] == [(3, 2)]
    store.feed([first])
    assert sorted((letter.saga_run, letter.attempts) for letter in DeadLetter.objects.all()) == [(1, 1), (3, 1)]


def test_a_letter_that_is_stored_twice_leaves_nothing_behind_when_it_joins_another(store):
    [command] = timed("pay@2")
    early, late = spring_letter(command, 3), spring_letter(command, 101)
    for batch in ([*timed("open@0 open@100"), early, late], [late], [command]):
        store.feed(batch)
    assert [(letter.saga_run, letter.attempts) for letter in DeadLetter.objects.all()] == [(1, 2)]


def test_turning_the_key_on_gives_each_action_to_its_run_and_turning_it_off_joins_them(store):
    store.define(WITHOUT_RUNS)
    store.clock.now = START + 300 * SECOND
    store.feed(timed("open@0 open@200"))
    store.wait(2)
    resend(OPERATOR, run(), force=True, reason="lost")
    resolve_saga(OPERATOR, "renewal", "a", "by hand", outcome=Resolution.ROLLED_BACK)
    store.wait(200)
    store.feed(timed("open@500"))

    store.define(RENEWAL)
    store.feed(timed("opened@501"))
    store.rebuild()
    store.wait(2)
    assert (states(store.runs()), run(2).resolved_as) == ("1:started 2:resolved 3:started", "rolled_back")
    assert OutboxMessage.objects.get().saga.run == 2
    assert [actions(number) for number in (1, 2, 3)] == [[], ["resend", "resolve_saga"], []]
    assert store.counter(metrics.SAGAS, "started") == 3

    store.define(WITHOUT_RUNS)
    store.rebuild()
    store.wait(2)
    assert (store.saga()["state"], run().run, run().records) == ("resolved", None, 4)
    assert run().resolved_as == "rolled_back"
    assert (OutboxMessage.objects.get().saga, actions()) == (run(), ["resend", "resolve_saga"])
    assert store.counter(metrics.SAGAS, "started") == 3


def test_an_acknowledged_finding_stays_so_when_its_saga_gets_another_id(store):
    store.define(WITHOUT_RUNS)
    store.feed(timed("open@0 paid@1", other="b"))
    store.wait(2)
    findings.acknowledge(OPERATOR, Finding.objects.get().pk)
    store.define(WITHOUT_RUNS.replace("id: id", "id: other"))
    request_full_rebuild()
    store.rebuild()
    store.wait(2)
    assert list(Finding.objects.values_list("saga__external_id", "acknowledged_by")) == [("b", "olga")]
    assert [entry.action for entry in audit.entries_of_saga(find_saga("renewal", "b"))] == ["acknowledge"]


def test_removed_runs_keep_the_numbers_of_the_others_and_lend_nothing_to_new_ones(store):
    store.feed(timed("open@0 open@100 refused@101 open@200"))
    resolve_saga(OPERATOR, "renewal", "a", "by hand")
    age(store, 31)
    assert (states(store.runs()), StoredRecord.objects.count()) == ("1:started", 1)
    assert sorted(Saga.objects.values_list("external_id", flat=True)) == ["", "", "a"]

    store.feed(timed("open@3000"))
    store.wait(2)
    assert states(store.runs()) == "1:started 4:started"
    with pytest.raises(NotFoundError, match="Run 2 of that id is no longer stored"):
        run(2)

    store.feed(timed("open@100"))
    store.define(RENEWAL.replace("timeout: 1m", "timeout: 50s"))
    store.rebuild()
    store.wait(2)
    assert states(store.runs()) == "1:started 2:failed 4:started"
    assert store.counter(metrics.SAGAS, "started") == 4


def test_a_year_after_their_removal_the_first_runs_leave_nothing(store):
    store.feed(timed("open@0 refused@1 open@100 open@200 refused@201"))
    age(store, 31)
    age(store, 366)
    assert (states(store.runs()), Saga.objects.count()) == ("2:started", 2)
    store.feed(timed("note@0 open@3000 refused@3001"))
    assert states(store.runs()) == "2:started 4:failed"

    resolve_saga(OPERATOR, "renewal", "a", "by hand", run=2)
    age(store, 31)
    age(store, 366)
    age(store, 31)
    assert (Saga.objects.count(), RunSeries.objects.count()) == (0, 0)


def test_the_tombstone_of_a_saga_from_before_the_key_is_the_first_run(store):
    store.define(WITHOUT_RUNS)
    store.feed(timed("open@0"))
    resolve_saga(OPERATOR, "renewal", "a", "by hand")
    age(store, 31)
    store.define(RENEWAL)
    store.feed(timed("open@3000"))
    assert states(store.runs()) == "2:started"


class Work:
    """Counts the stored records that are read, and the sagas' rows that are read or written."""

    def __init__(self, monkeypatch):
        self.total = 0
        monkeypatch.setattr(record_rows, "_record_row", self._counting(record_rows._record_row, lambda *_: 1))
        for name in ("_saga_rows", "save"):
            monkeypatch.setattr(saga_rows, name, self._counting(getattr(saga_rows, name), len))
        monkeypatch.setattr(run_rows, "renumber_from", self._counting(run_rows.renumber_from, self._later_runs))

    def _later_runs(self, series_id, start, _):
        return Saga.objects.filter(series_id=series_id, run_start__gte=start).count()

    def _counting(self, function, size):
        def counted(*arguments):
            self.total += size(*arguments)
            return function(*arguments)

        return counted

    def of(self, store, batches):
        before = self.total
        for batch in batches:
            store.feed(batch)
        return self.total - before


@pytest.mark.parametrize("arrival", ["newer", "older", "late"])
def test_a_record_costs_the_same_however_many_runs_its_id_has(store, monkeypatch, arrival):
    work = Work(monkeypatch)
    costs = []
    for count in (8, 200):
        runs = whole_runs(count, id=count)
        new = {"newer": runs[-1], "older": runs[0][::-1], "late": runs[count // 2][1:2]}[arrival]
        store.feed([each for records in runs for each in records if each not in new])
        costs.append(work.of(store, [[each] for each in new]))
    assert costs[0] == costs[1]
    assert [saga["state"] for saga in store.runs()] == ["completed"] * 208


@pytest.mark.parametrize("topics", [("open", "opened", "paid"), ("paid", "opened", "open")])
def test_the_cost_of_reading_topic_by_topic_grows_as_the_records_do(store, monkeypatch, topics):
    work = Work(monkeypatch)
    costs = []
    for count in (20, 200):
        records = [each for records in whole_runs(count, id=count) for each in records]
        costs.append(work.of(store, [[each for each in records if each.topic == topic] for topic in topics]))
    assert costs[1] <= 10 * costs[0]
    assert [saga["state"] for saga in store.runs()] == ["completed"] * 220

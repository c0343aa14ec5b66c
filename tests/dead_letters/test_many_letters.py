"""The work for a saga with many letters or items grows in step with their number. It is counted in calls."""

import cProfile
from unittest.mock import Mock

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from saga_monitor.domain.redaction import Redactor
from saga_monitor.store import topic_rows
from saga_monitor.store.models import AuditEntry, DeadLetter
from tests.dead_letters.lost_commands import PAST_TIMEOUT, preview
from tests.support import shop
from tests.support.app import ORDER
from tests.support.builders import catalog_of

WITH_ITEMS = ORDER.replace("{name: pay,", "{name: pay, each: number,")
SIZES = (10, 30, 50)
# With linear work the two steps between the sizes cost the same. With quadratic work the second costs twice as much.
MOST_GROWTH = 1.05


def assert_is_linear(prepare):
    """`prepare` stores a saga of a given size, and returns the request whose calls are counted."""
    calls = []
    for size in SIZES:
        request = prepare(f"saga-{size}", size)
        request()
        profile = cProfile.Profile()
        profile.runcall(request)
        calls.append(sum(entry.callcount for entry in profile.getstats()))
    assert 0 < calls[2] - calls[1] <= MOST_GROWTH * (calls[1] - calls[0]), calls


def commands(app, saga_id, count):
    return [app.kafka.produce("pay", {"id": saga_id, "number": n, "card": f"4242{n:012}"}) for n in range(count)]


def letters(app, saga_id, count):
    """Store a saga with that many letters, each of a command that was sent twice, and return their ids."""
    for command in commands(app, saga_id, count) + commands(app, saga_id, count):
        app.kafka.dead_letter(command)
    app.ingest()
    return list(DeadLetter.objects.filter(saga_external_id=saga_id).values_list("id", flat=True))


@pytest.mark.parametrize("definition", [ORDER, WITH_ITEMS], ids=["of one step", "of an item each"])
@pytest.mark.slow
def test_a_bulk_preview_is_linear_in_the_letters_of_one_saga(bare_app, definition):
    bare_app.install(text=definition)

    def prepare(saga_id, size):
        ids = letters(bare_app, saga_id, size)

        def request():
            assert bare_app.post("/bulk-retries/preview", 200, ids=ids)["to_send"] == size

        return request

    assert_is_linear(prepare)


@pytest.mark.slow
def test_a_bulk_resend_preview_is_linear_in_the_items_of_one_saga(bare_app):
    bare_app.install(text=WITH_ITEMS)

    def prepare(saga_id, size):
        commands(bare_app, saga_id, size)
        bare_app.skip(1)
        bare_app.skip(PAST_TIMEOUT)

        def request():
            assert preview(bare_app, {"q": saga_id})["to_send"] == size

        return request

    assert_is_linear(prepare)


def test_masking_a_long_trace_does_not_search_it_for_each_of_a_sagas_many_secrets():
    class CountingText(str):
        searches = 0

        def __contains__(self, secret):
            self.searches += 1
            return super().__contains__(secret)

    cards = [f"4242{number:012}" for number in range(300)]
    records = [shop.record("charge", {"id": "a", "card": card}) for card in cards]
    frames = "at com.example.Charge.run(Charge.java:1)\n" * 30
    trace = CountingText(f"{cards[7]} declined\n{frames}")
    assert Redactor(catalog_of(shop.DEFINITION), records).text(trace) == f"[redacted] declined\n{frames}"
    assert trace.searches == 0


def test_a_preview_reads_the_watermarks_once_and_the_audit_log_only_after_a_change_of_definition(app, monkeypatch):
    ids = app.failed_charges(3)
    for number in range(3):
        app.kafka.produce("pay", {"id": f"o{number}"})
    app.ingest()

    read_watermarks = Mock(wraps=topic_rows.watermarks)
    monkeypatch.setattr(topic_rows, "watermarks", read_watermarks)

    def audit_queries():
        with CaptureQueriesContext(connection) as queries:
            assert app.post("/bulk-retries/preview", 200, ids=ids)["risks"][0]["risk"] == "repeated"
        return sum(AuditEntry._meta.db_table in query["sql"].partition("FROM")[2][:20] for query in queries)

    assert (audit_queries(), read_watermarks.call_count) == (0, 1)
    app.install(text=ORDER.replace("timeout: 5s", "timeout: 6s"))
    assert audit_queries() == 1

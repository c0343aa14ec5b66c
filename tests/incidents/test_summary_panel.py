"""The panel that summarizes a list of sagas."""

import itertools
from types import SimpleNamespace

import pytest

from saga_monitor.services import query_cache
from saga_monitor.services.sagas import listing, summary
from saga_monitor.store.models import Saga
from saga_monitor.web.templatetags.summary import percent
from tests.support.html import body, links, listed, live_regions, region
from tests.support.payments import Payments
from tests.support.shop import MARKUP


@pytest.fixture
def payments(bare_app):
    return Payments(bare_app)


@pytest.fixture
def viewer(bare_app):
    return bare_app.signed_in("viewer")


def test_it_gives_the_count_and_the_money(payments, viewer):
    payments.unanswered(3, total="1000.25")
    payments.unanswered(total=5, currency="USD")
    payments.unanswered()
    payments.completed(total=1)
    payments.app.skip(120)
    assert region(viewer.get("/sagas?stuck=true"), "summary") == "5 stuck, EUR 3,000.75 · USD 5.00 1 with no amount"
    assert region(viewer.get("/sagas"), "summary") == "6 sagas, EUR 3,001.75 · USD 5.00 1 with no amount"


def test_each_error_and_value_is_a_link_that_narrows_the_list(payments, viewer):
    for number in range(120):
        payments.completed(provider="abc"[number % 3], country=("DE", "FR", "BR", "US")[number % 4])
    payments.declined(33, why="Issuer unavailable", provider="c", country="BR")
    payments.declined(2, provider="c", country="DE")
    payments.declined(provider="a", country="BR")
    payments.app.ingest()
    page = viewer.get("/sagas?state=failed")
    panel = region(page, "summary")
    assert "33 Issuer unavailable at pay 3 Card declined at pay" in panel
    assert "33 country BR and payment.provider c 92% 8% 34 country BR 94% 25% 35 payment.provider c 97% 33%" in panel
    narrowing = links(page, r"/sagas\?.*(field\.|error=)")
    assert [len(listed(viewer, url)) for url in narrowing] == [33, 3, 33, 34, 35]
    assert "Issuer unavailable" in live_regions("/sagas?state=failed")["summary"]


def test_it_says_when_nothing_stands_out_but_not_when_it_could_not_compare(payments, viewer):
    payments.completed(20, country="DE")
    payments.declined(5, country="DE")
    payments.app.ingest()
    assert "Nothing stands out" in region(viewer.get("/sagas?state=failed"), "summary")
    assert "In common" not in region(viewer.get("/sagas?type=payment"), "summary")


def test_with_nothing_to_say_there_is_no_box(app, viewer):
    app.kafka.produce("held", {"id": "a"})
    app.ingest()
    for url in ("/sagas", "/sagas?type=order", "/sagas?state=failed"):
        assert live_regions(url)["summary"] == ""


def test_text_from_records_stays_text(payments, viewer):
    payments.completed(20, country="DE")
    payments.declined(10, country=MARKUP, why=MARKUP)
    payments.app.ingest()
    page = viewer.get("/sagas?state=failed")
    assert region(page, "summary").count(MARKUP) == 2
    assert "<img src=x" not in body(page)


@pytest.mark.slow
def test_a_large_lists_summary_is_kept_until_it_changes_much_or_someone_acts_but_its_totals_are_not(
    payments, monkeypatch
):
    milliseconds = itertools.count()
    monkeypatch.setattr(query_cache, "time", SimpleNamespace(monotonic=lambda: next(milliseconds) / 1000))

    def panel():
        payments.app.ingest()
        return live_regions("/sagas?state=failed")["summary"]

    payments.declined(summary._MAX_SUMMARIZED_EACH_RENDER + 10, total=1)
    assert "510 sagas, EUR 510.00" in panel()
    payments.declined(why="Another error", total=1)
    assert "511 sagas, EUR 511.00" in panel()
    assert "Another error" not in panel()
    payments.declined(30, total=1)
    assert "Another error" in panel()

    payments.unanswered()
    payments.declined(why="A third error", total=1)
    assert "A third error" not in panel()
    payments.app.post(f"/sagas/payment/{Saga.objects.get(state='pending').external_id}/resolve", 200, reason="By hand")
    assert "A third error" in panel()


def test_a_long_list_of_a_large_store_does_not_wait_for_its_summary(payments, viewer, monkeypatch):
    monkeypatch.setattr(summary, "_MAX_READ_UNNOTICED", 10)
    monkeypatch.setattr(listing, "_MAX_COUNTED", 50)
    payments.completed(52, country="DE", total=1)
    payments.completed(country="FR", total=1)
    payments.app.ingest()
    assert region(viewer.get("/sagas?field.country=DE"), "summary") == "Adding up these sagas…"
    assert "52 sagas, EUR 52.00" in live_regions("/sagas?field.country=DE")["summary"]
    assert "1 saga, EUR 1.00" in region(viewer.get("/sagas?field.country=FR"), "summary")
    assert "53 sagas, EUR 53.00" in region(viewer.get("/sagas?state=completed"), "summary")


@pytest.mark.parametrize(("share", "text"), [(0, "0%"), (0.001, "<1%"), (0.786, "79%"), (0.999, ">99%"), (1, "100%")])
def test_a_share_is_not_rounded_to_none_or_all(share, text):
    assert percent(share) == text

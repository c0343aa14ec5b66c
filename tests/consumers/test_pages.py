"""The causes on the overview, the list of sagas, a saga's page and Health."""

import csv
import html
import io

import pytest
from django.template import Context, Template

from saga_monitor.kafka.consumer_groups import MAY_BE_HIDDEN
from saga_monitor.store import record_rows
from saga_monitor.store.models import Saga
from tests.pages.test_overview import COUNTED
from tests.support.html import body, links, listed, words
from tests.support.shop import MARKUP


@pytest.fixture
def viewer(groups, app):
    """A viewer of a monitor with two blocked partitions, a stopped consumer and a command that was never sent."""
    groups.start("payments")
    groups.start(MARKUP, "paid")
    groups.members[MARKUP] = False
    for saga_id, partition in (("poison", 0), ("behind", 0), ("alone", 1)):
        record = groups.produce("pay", saga_id, partition)
        if saga_id != "behind":
            groups.commit("payments", record, past=False)
    groups.produce("paid", "unshipped")
    groups.produce("held", "unasked")
    groups.run_for(20, lambda: groups.commit("payments", groups.produce("pay", "answerless", partition=2)))
    return app.signed_in("viewer")


def test_the_overview_links_each_cause_to_exactly_its_sagas(viewer):
    overview = viewer.get("/")
    text = words(overview)
    assert "2 wait behind one record, on partition 0 at offset 1, for pay by payments" in text
    assert f"1 waits for ship: {MARKUP} has no members" in text
    assert MARKUP not in body(overview)
    assert "/sagas/order/poison" in links(overview, "/sagas/order/")

    counted = [(int(count), html.unescape(url)) for count, url in COUNTED.findall(body(overview)) if "cause=" in url]
    assert sorted(count for count, _ in counted) == [1, 1, 1, 1, 2]
    for count, url in counted:
        assert len(listed(viewer, url)) == count, url


def test_the_list_and_its_export_give_the_cause_and_filter_by_it(viewer):
    assert "stuck: consumer down" in words(viewer.get("/sagas?q=unshipped"))
    rows = csv.DictReader(io.StringIO(body(viewer.get("/sagas.csv?cause=not_requested"))))
    assert [(row["id"], row["cause"]) for row in rows] == [("unasked", "not_requested")]
    for query, refusal in (("cause=down", "must be one of dead_lettered"), ("cause=no_reply&partition=x", "number")):
        assert refusal in viewer.get(f"/sagas?{query}").text


def test_a_saga_gets_its_cause_and_the_action_that_fits(viewer):
    def shown(saga_id):
        saga = Saga.objects.get(external_id=saga_id)
        return Template("{% load causes %}{% stuck_causes saga %}").render(Context({"saga": saga}))

    assert 'href="/sagas/order/poison"' in shown("behind")
    assert "this saga's own" in shown("poison")
    assert "Start or restart the service" in shown("unshipped")
    assert MARKUP not in shown("unshipped")


def test_health_lists_the_groups_and_says_when_others_may_be_hidden(viewer, groups):
    text = words(viewer.get("/health"))
    assert "pay, partition 0 at offset 1 for 18 s" in text
    assert "no members" in text
    assert MARKUP not in body(viewer.get("/health"))
    assert "not shown" not in text

    groups.delete("payments")
    groups.delete(MARKUP)
    groups.listing_problem = MAY_BE_HIDDEN
    groups.run_for(2)
    text = words(viewer.get("/health"))
    assert MAY_BE_HIDDEN in text
    assert "No consumer group has" not in text


def test_an_operators_page_decodes_no_more_than_a_viewers_unless_a_record_is_unread(groups, app, monkeypatch):
    groups.start("payments")
    groups.commit("payments", groups.produce("pay", "read"))
    groups.produce("pay", "unread")
    groups.run_for(6)
    operator = app.signed_in("operator")
    searched, skim_latest = [], record_rows.skim_latest
    monkeypatch.setattr(record_rows, "skim_latest", lambda *given: searched.append(given) or skim_latest(*given))
    assert ("still unread" in operator.get("/sagas/order/read").text, len(searched)) == (False, 0)
    assert ("still unread" in operator.get("/sagas/order/unread").text, len(searched)) == (True, 1)

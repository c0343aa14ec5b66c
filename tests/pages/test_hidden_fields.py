import pytest
from django.urls import resolve

from saga_monitor.domain.roles import Role
from saga_monitor.store.models import AuditEntry, StoredRecord
from saga_monitor.web.live.page import PageRequest
from tests.support import shop
from tests.support.html import body, listed, row_of
from tests.support.shop import CARD


@pytest.fixture
def stocked(site):
    site.load(
        shop.failed_refund("a", error=f"card {CARD} is blocked", why=f"{CARD} was refused", card=CARD, order=CARD),
        shop.saga("b", ["reserve"], card=CARD),
        shop.double_charge("b", CARD, "pay-2"),
        [shop.record("elsewhere", {"card": CARD}), shop.record("reserve", {"card": CARD})],
    )
    return site


@pytest.mark.parametrize("role", ["viewer", "operator"])
def test_no_page_download_or_live_update_holds_a_hidden_value(stocked, role):
    live = ["/", "/sagas", "/sagas/shop/a", "/sagas/shop/b", "/findings", "/types/shop", "/health", "/health/records"]
    others = ["/sagas.csv", "/sagas.jsonl", f"/saga/{row_of('a')}/dump", f"/saga/{row_of('b')}/dump"]
    records = [f"/records/{record.pk}" for record in StoredRecord.objects.all()]
    texts = {url: body(getattr(stocked, role).get(url)) for url in live + others + records}
    for url in live:
        match = resolve(url)
        texts[f"live {url}"] = "".join(
            match.func.live_page.regions(PageRequest(url, "", Role(role)), match.kwargs).values()
        )

    assert [url for url, text in texts.items() if CARD in text] == []
    assert "card [redacted] is blocked" in texts["live /sagas/shop/a"]
    assert [url for url in live if "csrf" in texts[f"live {url}"]] == []


def test_a_viewer_cannot_confirm_a_hidden_value_by_searching_for_it(site):
    site.load(shop.saga("a", card=CARD))
    assert listed(site.operator, f"/sagas?q={CARD}") == [row_of("a")]
    assert listed(site.viewer, f"/sagas?q={CARD}") == []
    assert body(site.viewer.get("/sagas.jsonl", {"q": CARD})) == ""
    assert site.viewer.get("/find", {"q": CARD}).url.startswith("/sagas?q=")


def test_only_an_operator_reveals_and_each_time_is_audited(stocked):
    first, unmatched = StoredRecord.objects.earliest("id"), StoredRecord.objects.get(outcome="unmatched")
    urls = [
        f"/saga/{row_of('a')}/reveal",
        f"/saga/{row_of('a')}/dump",
        f"/records/{first.pk}",
        f"/records/{unmatched.pk}",
    ]
    for url in urls:
        assert CARD not in body(stocked.viewer.post(url), 403)
        response = stocked.operator.post(url)
        assert CARD in body(response)
        assert "no-store" in response["Cache-Control"]
    assert list(AuditEntry.objects.values_list("actor", "action")) == [("the-operator", "reveal")] * len(urls)

import re

import pytest

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.store.models import AuditEntry, Finding
from tests.support import shop
from tests.support.html import body, listed, words

STRICT = shop.DEFINITION + "compensation_order: reverse\ncompleted: done\n"
FAILING = (*shop.HAPPY_PATH[:5], "refused")


@pytest.mark.parametrize(
    ("kind", "topics", "sentence", "proof"),
    [
        (
            "late_success",
            ["reserve", "reserved", "charge", "release", "charged"],
            "charge completed after",
            ["release", "charged"],
        ),
        (
            "step_in_doubt",
            ["reserve", "reserved", "charge", "release"],
            "charge was started and never",
            ["charge", "release"],
        ),
        ("missing_event", ["reserve", "charge"], "reserve never announced", ["reserve", "charge"]),
        ("conflicting_outcome", [*shop.HAPPY_PATH, "done", "refund"], "completed, and also rolled", ["done", "refund"]),
        (
            "compensation_out_of_order",
            [*FAILING, "released", "refunded"],
            "reserve was undone before",
            ["released", "refunded"],
        ),
    ],
)
def test_a_finding_has_a_sentence_and_the_records_that_prove_it(site, kind, topics, sentence, proof):
    site.load(shop.saga("a", topics), files=[DefinitionFile("shop.yaml", STRICT)])
    page = site.viewer.get("/findings", {"type": "shop", "finding": kind})
    assert sentence in words(page)
    assert re.findall(r">(\w+), partition 0", body(page)) == proof


def test_a_double_charge_shows_each_payment_once(site):
    site.load(shop.double_charge("a"))
    assert re.findall(r"payment = (\S+)", words(site.viewer.get("/findings"))) == ["pay-1", "pay-2"]


def test_an_operator_acknowledges_a_finding_once(site):
    site.load(shop.double_charge("a"), shop.double_charge("b"))
    second, first = listed(site.viewer, "/findings")
    assert site.viewer.post(f"/findings/{first}/acknowledge").status_code == 403
    for _ in range(2):
        assert site.operator.post(f"/findings/{first}/acknowledge", {"back": "//elsewhere.invalid"}).url == "/findings"

    assert listed(site.viewer, "/findings") == [second]
    assert "acknowledged by the-operator" in words(site.viewer.get("/findings?status=acknowledged"))
    assert list(AuditEntry.objects.values_list("actor", "action")) == [("the-operator", "acknowledge")]


def test_acknowledging_all_leaves_what_was_raised_since_the_page_was_seen(site):
    site.load(shop.double_charge("a"), shop.double_charge("b"))
    newest = re.search(r'name="newest" value="(\d+)"', body(site.operator.get("/findings")))[1]
    site.load(shop.double_charge("c"))
    assert "2 findings are" in words(site.operator.post("/findings/acknowledge", {"newest": newest}, follow=True))
    assert Finding.objects.get(acknowledged_at=None).saga.external_id == "c"

"""A finding is new again when its proof grows, and only then."""

import re

import pytest
from django.db import connection

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.services.dead_letters.resolve import resolve_saga
from saga_monitor.services.sagas import findings
from saga_monitor.store import metrics
from saga_monitor.store.models import Finding, Saga
from saga_monitor.store.saga_rows import pack, unpack_summary
from tests.support import basket, shop
from tests.support.html import body, listed, region, row_of, words
from tests.support.store import OPERATOR, LocalStore

TWO_RESULTS = shop.DEFINITION.replace("completed: shipped", "completed: {topic: shipped, result: parcel}")
FILES = [DefinitionFile("shop.yaml", TWO_RESULTS)]


def charges(*payments):
    return [shop.record("charged", {"id": "a", "payment": payment}) for payment in payments]


def parcels(*numbers):
    return [shop.record("shipped", {"id": "a", "parcel": number}) for number in numbers]


def acknowledge(site):
    [finding] = listed(site.viewer, "/findings")
    site.operator.post(f"/findings/{finding}/acknowledge")
    assert listed(site.viewer, "/findings") == []


def times_counted():
    return sum(metrics.read_counters([metrics.FINDINGS]).values())


def rebuild_under(text):
    store = LocalStore(None)
    store.define(text)
    store.rebuild()


@pytest.fixture
def acknowledged(site):
    """A saga in flight, whose double charge is acknowledged."""
    site.load(shop.saga("a", shop.HAPPY_PATH[:3]), charges("pay-1", "pay-2"), files=FILES)
    acknowledge(site)
    return site


@pytest.mark.parametrize(
    ("more", "news", "record"),
    [
        (lambda: parcels(1, 2), "ship", "parcel = 2"),
        (lambda: charges("pay-3"), "charge with 3 different results", "payment = pay-3"),
        (lambda: charges("pay-3", "pay-4"), "charge with 4 different results", "payment = pay-4"),
    ],
)
def test_further_proof_makes_a_finding_new_and_is_counted(acknowledged, more, news, record):
    acknowledged.load(more(), files=FILES)
    for url in ("/findings", "/sagas/shop/a"):
        text = words(acknowledged.viewer.get(url))
        assert re.search(rf"New: {news}\. the-operator acknowledged charge \d", text)
        assert record in text
    assert times_counted() == 2
    acknowledge(acknowledged)


def test_another_item_makes_a_finding_new_and_its_records_are_shown(site):
    site.load(basket.records("placed:a,b,c held:a=1 held:a=2 held:b=3 held:b=4"), files=basket.files())
    acknowledge(site)
    site.load(basket.records("held:c=5 held:c=6"), files=basket.files())
    text = words(site.viewer.get("/findings"))
    assert "New: hold (item c). the-operator acknowledged hold (items a and b)" in text
    assert "ref = 6" in text


def test_a_redelivery_is_no_further_proof(acknowledged):
    acknowledged.load(charges("pay-2", "pay-1"), parcels(1, 1), files=FILES)
    assert (listed(acknowledged.viewer, "/findings"), times_counted()) == ([], 1)


@pytest.mark.parametrize("name", ["name: pay\n    renamed_from: charge", "name: pay", "name: charge\n    timeout: 5m"])
def test_a_changed_definition_is_no_further_proof(acknowledged, name):
    text = TWO_RESULTS.replace("name: charge", name)
    rebuild_under(text)
    assert Saga.objects.get().definition_version == 2
    assert (listed(acknowledged.viewer, "/findings"), times_counted()) == ([], 1)
    acknowledged.load(charges("pay-3"), files=[DefinitionFile("shop.yaml", text)])
    assert re.search(r"New: (\w+) with 3 .* acknowledged \1 ", words(acknowledged.viewer.get("/findings")))


@pytest.mark.parametrize(("payment", "new"), [("pay-3", 0), ("pay-4", 1), (None, 0)])
def test_a_finding_of_an_earlier_release_stays_acknowledged_until_it_grows(site, payment, new):
    site.load(shop.saga("a", shop.HAPPY_PATH[:3]), charges("pay-1", "pay-2", "pay-3"), files=FILES)
    acknowledge(site)
    # That release kept two results, and no proof.
    summary = unpack_summary(Saga.objects.get().summary)
    summary.results["charge"] = ["pay-1", "pay-2"]
    Saga.objects.update(summary=pack(summary))
    with connection.cursor() as cursor:
        cursor.execute("UPDATE monitor_finding SET proof = NULL, acknowledged_proof = NULL")

    if payment:
        site.load(charges(payment), files=FILES)
    else:
        rebuild_under(TWO_RESULTS.replace("completed: reserved", "completed: {topic: reserved, result: ref}"))
    site.load(charges("pay-3"), files=FILES)
    assert (len(listed(site.viewer, "/findings")), times_counted()) == (new, 1 + new)


@pytest.mark.parametrize("path", ["/findings/{}/acknowledge", "/findings/acknowledge"])
def test_an_acknowledgement_covers_only_what_the_page_showed(site, path):
    site.load(shop.double_charge("a"))
    [seen] = listed(site.operator, "/findings")
    site.load(charges("pay-3"))
    answer = site.operator.post(path.format(seen), {"newest": seen}, follow=True)
    assert "Nothing was acknowledged" in words(answer)
    assert Finding.objects.get().acknowledged_at is None


def resolve(site, saga_id, meanwhile=()):
    page = site.operator.get(f"/sagas/shop/{saga_id}")
    fields = dict(re.findall(r'name="(newest)" value="(\d+)"', body(page)))
    if meanwhile:
        site.load(meanwhile)
    site.operator.post(f"/saga/{row_of(saga_id)}/resolve", {"reason": "refunded by hand", **fields})
    assert Saga.objects.get(external_id=saga_id).state == "resolved"
    return region(page, "debts")


def figures(site):
    """Return the success rate, and for each outcome the overview's count with the length of the list behind it."""
    page = site.viewer.get("/types/shop")
    counts = re.findall(r'href="([^"]*since=[^"]*)">(?:<i [^>]*></i>)?(\d+)\s+(completed|failed)', body(page))
    lists = {name: (int(count), len(listed(site.viewer, url.replace("&amp;", "&")))) for url, count, name in counts}
    return re.search(r"([\d.]+%) success", words(page))[1], lists


def test_resolving_an_ended_saga_acknowledges_its_findings_and_keeps_its_outcome(site):
    undone = shop.saga("b", ["ship", "refused", "refunded", "released"])
    site.load(shop.double_charge("a"), shop.double_charge("b")[:-2], undone)
    before = figures(site)
    assert before == ("50.0%", {"completed": (1, 1), "failed": (1, 1)})

    assert "still counts as completed" in resolve(site, "a")
    assert "Done twice" in resolve(site, "b")
    assert listed(site.viewer, "/findings") == []
    assert "It had completed" in region(site.viewer.get("/sagas/shop/a"), "story")
    assert figures(site) == before

    site.operator.post(f"/saga/{row_of('a')}/reopen", {"reason": "a mistake"})
    assert Saga.objects.get(external_id="a").state == "completed"
    assert figures(site) == before


def test_a_saga_that_was_resolved_unfinished_or_rolls_back_afterwards_is_no_success(site):
    site.load(shop.double_charge("a"), shop.saga("b", ["reserve"]), shop.saga("c"))
    resolve(site, "a")
    assert "counts for neither side of the success rate" in resolve(site, "b")
    assert figures(site)[0] == "100%"
    site.load(shop.saga("a", ["refund"]))
    assert figures(site) == ("100%", {"completed": (1, 1), "failed": (0, 0)})


def test_resolving_leaves_a_finding_new_that_grew_after_the_page_was_seen(site):
    site.load(shop.double_charge("a"))
    resolve(site, "a", meanwhile=charges("pay-3"))
    assert len(listed(site.viewer, "/findings")) == 1


def test_a_finding_is_acknowledged_grows_and_is_resolved_on_postgresql(postgres_app, fake_clock):
    store = LocalStore(fake_clock)
    store.define(shop.DEFINITION)
    store.feed(shop.double_charge("a"))
    findings.acknowledge(OPERATOR, findings.findings().get().pk)
    store.feed(charges("pay-3"))
    assert findings.findings().get().acknowledged_by == OPERATOR.name
    assert resolve_saga(OPERATOR, "shop", "a", "refunded by hand").details["acknowledged"] == ["duplicate_step"]
    assert (findings.findings().count(), Saga.objects.get().outcome) == (0, "completed")

import html
import re

import pytest

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.services.sagas.statistics import RANGES
from tests.support import shop
from tests.support.cases import CASES
from tests.support.html import body, links, listed, words

COUNTED = re.compile(r'<a [^>]*?data-counts="(\d+)"[^>]*?href="(/(?:sagas|findings)[^"]*)"')


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
@pytest.mark.slow
def test_every_number_agrees_with_its_list_and_every_saga_has_a_page(site, case):
    site.load(
        case.records(), files=[DefinitionFile(path.name, path.read_text()) for path in case.definitions.iterdir()]
    )
    overview = site.viewer.get("/")
    pages = [overview, *(site.viewer.get(url) for url in links(overview, "/types/"))]
    counted = {(int(count), html.unescape(url)) for page in pages for count, url in COUNTED.findall(body(page))}

    assert sum(count for count, _ in counted) > len(case.expected())
    for count, url in counted:
        assert len(listed(site.viewer, url)) == count, url
        assert f'data-total="{count}"' in body(site.viewer.get(url)), url
    for (saga_type, saga_id), expected in case.expected().items():
        text = words(site.viewer.get(f"/sagas/{saga_type}/-", {"id": saga_id}))
        assert expected["state"] in text
        assert all(finding in text for finding in expected["findings"])


@pytest.mark.parametrize("name", RANGES)
def test_each_range_counts_what_started_in_it(site, name):
    site.load(shop.saga("a"), shop.saga("b"), shop.saga("c"), shop.saga("d", ["reserve", "release", "released"]))
    if name == "15m":
        # The records are ten minutes older than the test run, which may itself be long under way.
        assert "in steps of 60 s" in words(site.viewer.get("/?range=15m"))
    else:
        assert "4 started1 failed" in words(site.viewer.get("/", {"range": name}))
        assert "75.0% success3 completed" in words(site.viewer.get("/types/shop", {"range": name}))


def test_what_needs_a_person_is_named_by_step_and_cause(site):
    site.load(shop.failed_refund("a"), shop.failed_refund("b"), shop.saga("c", ["reserve"]), shop.double_charge("d"))
    text = words(site.viewer.get("/"))
    assert "Something needs a person" in text
    assert "Stuck sagas3 chargeshop · rolling back 2 reserveshop 1" in text
    assert "Dead letters2 503 from the providershop · charge 2" in text
    assert "New findings1 Done twiceshop · duplicate_step 1" in text


def test_a_monitor_that_does_not_read_kafka_claims_no_all_clear_and_says_so_on_every_page(site):
    site.load(shop.saga("a"))
    assert "cannot tell whether all is well" in words(site.viewer.get("/"))
    for url in ("/", "/sagas", "/sagas/shop/a", "/types/shop", "/findings", "/health"):
        assert "What you see may be out of date. Kafka has not been read yet" in words(site.viewer.get(url))


def test_empty_pages_say_what_to_do_next(site):
    assert "An admin must choose the sagas to follow" in words(site.viewer.get("/"))
    assert "See under Health whether the topics exist" in words(site.viewer.get("/sagas"))
    assert "a result field in its definition" in words(site.viewer.get("/findings"))
    assert "Start the monitor with --definitions" in words(site.viewer.get("/health"))


def test_health_shows_unassigned_records_and_their_content_only_to_an_operator(site):
    site.load([shop.record("reserve", {"who": "nobody"}), shop.record("elsewhere", {"who": "stranger"})])
    health = site.viewer.get("/health")
    assert "its saga id (id) is missing" in words(health)
    assert "/definitions/shop" in links(health, "/definitions/")
    unreadable, unmatched = links(health, "/records/")
    assert "nobody" in words(site.operator.get(unreadable))
    assert "stranger" in words(site.operator.get(unmatched))
    assert "stranger" not in body(site.viewer.get(unmatched))
    assert links(site.viewer.get("/health/records?outcome=unmatched&topic=elsewhere"), "/records/") == [unmatched]
    assert links(site.viewer.get("/health/records?outcome=unmatched&topic=reserve"), "/records/") == []

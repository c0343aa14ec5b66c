"""Paging by amount and by waiting time reads few sagas, and gives what a sort of them all would."""

import random
from decimal import Decimal

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.store.models import Saga
from tests.support.app import ORDER_WITH_DECLINES

PRICED = ORDER_WITH_DECLINES + "amount: {field: total, currency: currency}\n"
HISTORIES = ("hold held pay", "hold held pay paid shipped", "hold held pay declined", "hold held pay declined free")
FILTERS = {
    "": lambda saga: True,
    "stuck=true": lambda saga: saga.stuck,
    "stuck=false": lambda saga: not saga.stuck,
    "state=pending,failed": lambda saga: saga.state in ("pending", "failed"),
    "step=nowhere": lambda saga: False,
}


def stock(app):
    """Store sagas whose records interleave, so that they start in one order and last move in another."""
    app.install(text=PRICED)
    chance = random.Random(1)
    totals = (None, 9, "9.00", 10, "100.5", -3)
    sagas = [
        ({"id": f"s{number}", "total": chance.choice(totals), "currency": chance.choice(("EUR", "USD"))}, iter(steps))
        for number, steps in enumerate(chance.choice(HISTORIES).split() for _ in range(40))
    ]
    for _ in range(130):
        value, topics = chance.choice(sagas)
        if topic := next(topics, None):
            app.kafka.produce(topic, value)
        app.clock.now += chance.choice((0, 200_000))
    app.run_for(0.5)


def sorted_ids(sagas, sort):
    newest_first = sorted(sagas, key=lambda saga: (-saga.started_at, -saga.pk))
    if sort == "amount":
        ranked = [saga for saga in sagas if saga.amount]
        ranked.sort(key=lambda saga: (saga.currency, -Decimal(saga.amount), -saga.pk))
    else:
        ranked = [saga for saga in sagas if saga.state in OPEN_STATES]
        ranked.sort(key=lambda saga: (saga.progress_at, saga.pk))
    return [saga.external_id for saga in dict.fromkeys(ranked + newest_first)]


def paged_ids(app, query, limit):
    ids, cursor = [], ""
    while cursor is not None:
        page = app.get(
            "/sagas", **dict(pair.split("=") for pair in query.split("&") if pair), limit=limit, cursor=cursor
        )
        ids += [saga["id"] for saga in page["items"]]
        cursor = page["next"]
    return ids


@pytest.mark.parametrize("store", ["app", pytest.param("postgres_app", marks=pytest.mark.external)])
def test_pages_have_the_order_of_a_whole_sort(request, store):
    app = request.getfixturevalue(store)
    stock(app)
    stored = list(Saga.objects.all())
    assert 3 < sum(saga.stuck for saga in stored) < sum(saga.state in OPEN_STATES for saga in stored) - 3
    for query, fits in FILTERS.items():
        for sort in ("amount", "waiting"):
            expected = sorted_ids([saga for saga in stored if fits(saga)], sort)
            assert paged_ids(app, f"{query}&sort={sort}", 3) == expected, (query, sort)


@pytest.mark.parametrize(
    ("url", "index"),
    [
        ("/sagas?sort=amount", "saga_by_amount"),
        ("/sagas?sort=waiting", "saga_by_state"),
        ("/sagas?sort=waiting&stuck=true", "saga_stuck_longest"),
        ("/", "saga_with_letters"),
    ],
)
def test_a_page_uses_its_index(app, url, index):
    stock(app)
    app.kafka.dead_letter(app.kafka.produce("pay", {"id": "letter", "total": 1, "currency": "EUR"}))
    app.ingest()
    browser = app.signed_in("viewer")
    with CaptureQueriesContext(connection) as queries:
        assert browser.get(url).status_code == 200
    with connection.cursor() as cursor:
        selects = [query["sql"] for query in queries if query["sql"].startswith("SELECT")]
        plans = [cursor.execute(f"EXPLAIN QUERY PLAN {select}").fetchall() for select in selects]
    assert index in str(plans)

"""What a saga's page says about its amount, its owner, its failure and when it was stuck."""

from tests.support.app import ORDER
from tests.support.html import links, region

OWNED = ORDER.replace(
    "timeout: 5s",
    """timeout: 5s
amount: {field: total, currency: {fixed: EUR}}
dimensions: [country]
owner: shop
runbook: https://wiki.example.com/orders""",
).replace("{name: pay,", "{name: pay, owner: payments, runbook: 'https://wiki.example.com/pay',")


def test_the_page_follows_a_saga_from_being_stuck_to_its_rollback(bare_app):
    app = bare_app
    app.install(text=OWNED)
    viewer = app.signed_in("viewer")
    app.kafka.produce("held", {"id": "a", "total": 1250, "country": "DE"})
    app.kafka.produce("pay", {"id": "a"})
    app.skip(6)
    page = viewer.get("/sagas/order/a")
    assert "EUR 1,250.00" in region(page, "head")
    assert "country DE Owner payments Runbook For pay" in region(page, "facts")
    assert "When it was stuck Now, at pay" in region(page, "facts")
    assert links(page, "https://wiki") == ["https://wiki.example.com/pay"]
    assert links(page, ".*field") == ["/sagas?type=order&field.country=DE"]

    app.kafka.produce("paid", {"id": "a"})
    app.kafka.produce("lost", {"id": "a"})
    app.kafka.produce("refunded", {"id": "a"})
    app.kafka.produce("free", {"id": "a"})
    app.run_for(2)
    facts = region(viewer.get("/sagas/order/a"), "facts")
    assert "Rollback ship answered with a failure Owner shop Runbook For order" in facts
    assert "When it was stuck For 1 s, at pay" in facts


def test_a_definition_without_those_keys_adds_nothing(app):
    app.kafka.produce("held", {"id": "a", "total": 1250})
    app.ingest()
    facts = region(app.signed_in("viewer").get("/sagas/order/a"), "facts")
    assert facts.startswith("Details Started")
    assert "When it was stuck" not in facts

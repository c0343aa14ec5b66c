"""A draft's `amount`, `dimensions`, `error` fields and hints, and what `check` says of those keys."""

import json
import re

import pytest
import yaml

from saga_monitor.discovery.drafting import draft_definitions
from tests.discovery.reviews import DECLINED, GOOD, SHOP, checked, lines_of, saga, traffic
from tests.support.builders import record

SAGAS = 18
EUR = {"currency": "EUR"}


def orders(fields, own=lambda number, topic: {}, count=SAGAS):
    """Play orders, of which every third is declined. `fields(number)` are in all the records of one."""
    return [
        record(topic, 20 * number + second, raw=json.dumps(body).encode())
        for number in range(count)
        for second, topic in enumerate((GOOD if number % 3 else DECLINED).split())
        for body in [{"id": f"order-{number:04}", **fields(number), **own(number, topic)}]
    ]


def drafted(*arguments, **options):
    (draft,) = draft_definitions(orders(*arguments, **options))
    return draft.text


def price(number):
    return f"{10 + 7 * number}.90"


def cents(number):
    return 1090 + 700 * number


def one_of(number, *labels):
    return labels[number // 3 % len(labels)]


@pytest.mark.parametrize(
    ("fields", "amount"),
    [
        (lambda n: {"total": price(n), "tax_amount": "1.50", **EUR}, "{field: total, currency: currency}"),
        (lambda n: {"amount": price(n), "total": 1 + n % 4, **EUR}, "{field: amount, currency: currency}"),
        (lambda n: {"amount": float(10 + n), "price": price(n), **EUR}, "{field: amount, currency: currency}"),
        (
            lambda n: {"total": {"value": price(n), "currencyCode": "usd"}, **EUR},
            "{field: total.value, currency: total.currencyCode}",
        ),
        (lambda n: {"amountCents": cents(n), **EUR}, "{field: amountCents, currency: currency, minor_units: true}"),
        (lambda n: {"total_gbp": price(n)}, "{field: total_gbp, currency: {fixed: GBP}}"),
        (lambda n: {"cents": cents(n), "ccy": "EUR"}, "{field: cents, currency: ccy, minor_units: true}"),
        (lambda n: {"total": cents(n), "currency": "JPY"}, "{field: total, currency: currency}"),
        (
            lambda n: {"total": cents(n), "price": price(n), **EUR},
            "{field: total, currency: currency, minor_units: true}",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_amount_is_drafted_with_its_currency_and_unit(fields, amount):
    text = drafted(fields)

    assert f"\namount: {amount}\n" in text
    assert "minor_units: true` to" not in text


def test_whole_numbers_are_not_taken_for_cents_without_a_remark():
    text = drafted(lambda n: {"total": cents(n), **EUR})

    assert (
        "If it counts cents, add `minor_units: true` to `amount`.\namount: {field: total, currency: currency}\n" in text
    )


@pytest.mark.parametrize(
    ("fields", "own", "reason"),
    [
        (lambda n: {"total": price(n)}, None, "give its currency"),
        (lambda n: {"total": price(n), "display_currency": "USD"}, None, "give its currency"),
        (lambda n: {"total": price(n), "customer": EUR}, None, "give its currency"),
        (lambda n: {"price": price(n), "quantity": 1 + n % 2, **EUR}, None, "the price of one piece"),
        (lambda n: {"amount": price(n), "payment_due": price(n + 1), **EUR}, None, "or is it payment_due?"),
        (lambda n: EUR, lambda n, topic: {"total": "0.0" if topic == "placed" else price(n)}, "it is 0 in the first"),
        (lambda n: EUR, lambda n, topic: {"total": price(n + len(topic))}, "it changes within a saga"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_amount_is_only_a_comment(fields, own, reason):
    text = drafted(fields, *filter(None, [own]))

    assert "amount" not in yaml.safe_load(text)
    assert re.search(rf"^# amount: .*{re.escape(reason)}", text, re.MULTILINE)


def test_parts_counts_and_hidden_fields_are_no_amount():
    def fields(n):
        parts = {"unit_price": price(n), "total_items": n, "fee": {"amount": price(n)}, "balance": price(n)}
        return {**parts, "card": {"amount": price(n)}, **EUR}

    text = drafted(fields)

    assert "amount:" not in text
    assert "owner" not in text
    assert "amount:" not in drafted(lambda n: {"amount": 1 + n % 4})


def test_dimensions_are_steady_labels_and_nothing_personal_or_unique():
    def fields(n):
        wanted = {
            "flavour": one_of(n, "plain", "spicy"),
            "payment": {"provider": one_of(n + 1, "acme", "payco")},
            "country": one_of(n, "DE", "FR", "US"),
            "country_name": one_of(n, "Germany", "France", "United States"),
        }
        labels = ("gender", "first_name", "name", "assignee", "merchant_id", "sku", "note", "type", "host")
        return wanted | {
            **dict.fromkeys(labels, one_of(n + 2, "ann", "bob")),
            "address": {"region": one_of(n, "north", "south")},
            "wish": one_of(n, "leave it at the door", "ring twice"),
            "shop": one_of(n, "shop-1001", "shop-1002"),
            "pieces": one_of(n, 1, 2),
            "channel": "web",
            "plan": f"plan-{chr(97 + n)}",
        }

    assert yaml.safe_load(drafted(fields))["dimensions"] == ["payment.provider", "country", "flavour"]


@pytest.mark.parametrize(
    ("labels", "dimensions"),
    [
        pytest.param(lambda n: {"reserved": one_of(n, "east", "west")}, ["mark"], id="from a later step"),
        pytest.param(lambda n: {"paid": "fine", "declined": "poor"}, None, id="the outcome"),
        pytest.param(lambda n: {"reserved": one_of(n, "approved", "held")}, None, id="a step's answer"),
        pytest.param(lambda n: {"placed": one_of(n, "east", "west"), "reserved": "north"}, None, id="changing"),
    ],
)
def test_a_dimension_does_not_restate_what_happened(labels, dimensions):
    text = drafted(lambda n: {}, lambda n, topic: {"mark": labels(n).get(topic)})

    assert yaml.safe_load(text).get("dimensions") == dimensions


def test_a_field_that_foretells_failure_from_the_start_is_a_dimension():
    assert yaml.safe_load(drafted(lambda n: {"provider": "acme" if n % 3 else "payco"}))["dimensions"] == ["provider"]


def test_an_error_is_found_where_the_first_record_has_it_empty_and_on_a_compensation():
    def own(_, topic):
        return {"declined": {"error": "No funds"}, "released": {"reason": "unpaid", "text": "All done"}}.get(topic, {})

    text = drafted(lambda n: {"error": ""}, own)

    assert "failed: {topic: declined, error: error}" in text
    assert "compensated: {topic: released, error: reason}" in text


def test_the_hints_parse_once_they_are_uncommented_and_an_objective_needs_enough_sagas():
    def fields(n):
        return {"total": price(n), **EUR}

    draft = yaml.safe_load(re.sub(r"# (owner|runbook|objective):", r"\1:", text := drafted(fields, count=100)))

    assert {"owner", "runbook"} <= draft.keys() - yaml.safe_load(text).keys()
    assert [step.get("objective") for step in draft["steps"]] == [None, "2s", None]
    assert checked([], yaml.safe_dump(draft)).summary
    assert "objective" not in drafted(fields)


KEYS = SHOP + "amount: {field: total, currency: currency}\ndimensions: [country]\nredact: [card]\n"


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"total": None, "total_due": 1}, "order: amount: no matched record has total. Did you mean total_due?"),
        ({"currency": None}, "order: amount, currency: no matched record has currency."),
        ({"country": None}, "order: dimensions: no matched record has country."),
        ({"total": "12,50"}, 'amount: total is not a number in 1 of 1 saga. In a it is "12,50".'),
        ({"total": "4000-1111", "card": "4000-1111"}, "In a it is [redacted]."),
        ({"currency": 978}, "currency is not a currency's code such as EUR in 1 of 1 saga. In a it is 978."),
        ({"country": {"code": "DE"}}, "country is not a single value in 1 of 1 saga. In a it is an object"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_check_names_an_amount_currency_or_dimension_that_cannot_be_read(fields, words):
    good = {"total": "12.50", "currency": "EUR", "country": "DE"}

    assert words in lines_of(checked(saga("a", GOOD, **good | fields), KEYS).details)
    assert not re.search("amount|dimensions", lines_of(checked(saga("a", GOOD, **good), KEYS).details))


def test_check_says_when_the_earliest_amount_is_a_placeholder():
    report = checked(traffic("placed:total=0,currency=EUR reserve:total=5 reserved paid"), KEYS)

    assert "total is 0 at first and is worked out later in 6 of 6 sagas" in lines_of(report.details, "Amounts")

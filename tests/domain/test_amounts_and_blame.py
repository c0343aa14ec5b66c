"""A saga's amount and dimensions, the step that its rollback is put down to, and when it was stuck."""

from decimal import Decimal
from itertools import permutations

import pytest

from saga_monitor.config.definition_files import parse_definitions
from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.config.errors import InputError
from saga_monitor.domain.attributes import dimensions_of, money_of
from saga_monitor.domain.blame import blame_of, failure_text
from saga_monitor.domain.money import Money, amount_of, display, total_of, totals_text
from saga_monitor.domain.outages import Outages
from saga_monitor.domain.stuck_periods import stuck_periods
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import SECOND
from saga_monitor.domain.verdict import judge
from tests.support.builders import ORDER, START, catalog_of, letter, record, story

PRICED = ORDER + "amount: {field: total, currency: currency}\ndimensions: [pay.provider, country]\n"
HEAD = "version: 1\nsaga: s\nid: id\n"


def folded(records, text=PRICED):
    """Fold each record by itself and merge them, as ingest does with one record in each batch."""
    catalog = catalog_of(text)
    summary = Summary()
    for each in records:
        alone = Summary()
        alone.absorb(catalog.read(each).events)
        summary.merge(alone)
    [definition] = catalog.definitions.values()
    return definition, summary


def money(records, text=PRICED):
    definition, summary = folded(records, text)
    return money_of(definition, summary.attributes)


def test_the_earliest_record_that_has_a_field_gives_its_value_in_any_order():
    records = [
        record("reserve", 0, total="soon", country=""),
        record("reserved", 1, total="12.50", pay={"provider": 7}),
        record("charge", 2, total=99, currency="eur", country="DE", pay={"provider": "other"}),
        record("charged", 3, currency="USD", country="FR"),
    ]
    for order in permutations(records):
        definition, summary = folded(order)
        assert money_of(definition, summary.attributes) == Money(Decimal("12.50"), "EUR")
        assert dimensions_of(definition, summary.attributes) == {"pay.provider": "7", "country": "DE"}


@pytest.mark.parametrize("card", ["4111116795104564", 4111116795104564, {"number": "4111116795104564", "from": "DE"}])
def test_a_dimension_does_not_quote_what_its_record_hides(card):
    definition, summary = folded([record("reserve", card=card, country="DE", pay={"provider": "via 4111116795104564"})])
    assert dimensions_of(definition, summary.attributes) == {"pay.provider": "via [redacted]", "country": "DE"}


def test_of_records_with_one_time_the_cause_gives_the_amount():
    records = [record("charge", total=1, currency="EUR"), record("audit", total=2), record("reserve", total=3)]
    assert {money(order) for order in permutations(records)} == {Money(Decimal(3), "EUR")}


def test_an_amount_keeps_the_currency_of_its_own_record():
    assert money([record("reserve", currency="USD"), record("charge", 1, total=5, currency="EUR")]) == (5, "EUR")


@pytest.mark.parametrize("currency", [None, "", "euro!", 978, "o-1234"])
def test_a_number_with_no_currency_is_no_amount(currency):
    assert money([record("reserve", total=5, currency=currency)]) is None


def test_a_dead_letter_counts_by_its_original():
    assert money([letter("charge", 1, total="7.10", currency="CHF")]) == (Decimal("7.10"), "CHF")


@pytest.mark.parametrize(("currency", "expected"), [("EUR", "12.34"), ("JPY", "1234"), ("KWD", "1.234")])
def test_minor_units_follow_the_currency(currency, expected):
    text = ORDER + f"amount: {{field: total, currency: {{fixed: {currency}}}, minor_units: true}}"
    assert totals_text(total_of([money([record("reserve", total=1234)], text)])) == {currency: expected}


@pytest.mark.parametrize("value", [True, "12,50", "NaN", float("inf"), [1], 10**18, "1e999999", "1e-19", "1e-999999"])
def test_what_is_no_amount(value):
    assert amount_of(value) is None


def test_totals_are_exact_and_by_currency():
    large = Decimal("999999999999999999.000000000000000001")
    amounts = [Money(Decimal("0.1"), "USD")] * 3 + [Money(large, "EUR"), None, Money(large, "EUR")]
    assert totals_text(total_of(amounts)) == {"EUR": "1999999999999999998.000000000000000002", "USD": "0.30"}


def test_money_for_a_person():
    totals = {"BTC": Decimal("0.0004"), "EUR": Decimal("276913.5"), "JPY": Decimal(4000)}
    assert display(totals) == "BTC 0.0004 · EUR 276,913.50 · JPY 4,000"


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("amount: total", "takes a field and a currency"),
        ("amount: {field: total}", "takes a field and a currency"),
        ("amount: {field: lines.*.price, currency: c}", "name its total"),
        ("amount: {field: total, currency: {fixed: €}}", "not a currency's code"),
        ("amount: {field: card.limit, currency: c}", "under 'redact', so it cannot be in 'amount'"),
        ("dimensions: [payment.card]", "under 'redact', so it cannot be in 'dimensions'"),
        ("runbook: 'javascript:alert(1)'", "begins with https://"),
        ('owner: "a\\nb"', "printable"),
    ],
)
def test_a_wrong_key_is_refused_with_its_cause(more, cause):
    with pytest.raises(InputError, match=cause):
        catalog_of(ORDER + more)


def test_a_dimension_cannot_show_what_another_definition_hides():
    other = HEAD + "dimensions: [card]\nsteps: [{name: a, completed: TOPIC}]"
    order = DefinitionFile("order.yaml", ORDER)
    assert parse_definitions([order, DefinitionFile("s.yaml", other.replace("TOPIC", "elsewhere"))])
    with pytest.raises(InputError, match=r"order\.yaml has it under 'redact'"):
        parse_definitions([order, DefinitionFile("s.yaml", other.replace("TOPIC", "charged"))])


def test_a_step_has_the_sagas_owner_unless_it_names_its_own():
    definition, _ = folded(
        [], HEAD + "owner: all\nsteps: [{name: a, completed: a, owner: one}, {name: b, completed: b}]"
    )
    assert [definition.owner_of(step) for step in ("a", "b", "")] == ["one", "all", "all"]


CHOREOGRAPHY = HEAD + "steps: [{name: a, completed: a, compensated: a-undone}, {name: b, completed: b}]"
PARALLEL = (
    HEAD
    + """failed: over
steps:
  - parallel: [{name: a, completed: a, failed: no-a}, {name: b, completed: b, failed: no-b}]
  - {name: extra, optional: true, completed: extra}
  - one_of: [{name: c, started: do-c, completed: c}, {name: d, started: do-d, completed: d}]
  - {name: e, retriable: true, started: do-e, completed: e, failed: no-e}
"""
)
ITEMS = HEAD + "failed: over\nsteps: [{name: a, each: sku, started: do-a, completed: a}, {name: b, completed: b}]"
PAID = "reserve reserved charge charged mail mailed"


@pytest.mark.parametrize(
    ("text", "records", "expected"),
    [
        (ORDER, PAID, None),
        (ORDER, "reserve reserved charge declined", ("pay", "failed")),
        (ORDER, "reserve reserved charge declined release released", ("pay", "failed")),
        (ORDER, f"{PAID} ship apologise", ("ship", "no_answer")),
        (ORDER, f"{PAID} ship apologise shipped refund refunded", ("ship", "no_answer")),
        (ORDER, "reserve reserved charge refund refunded release released", ("pay", "no_answer")),
        (ORDER, "reserve charge release", ("pay", "no_answer")),
        (ORDER, "reserve reserved release", ("pay", "not_requested")),
        (ORDER, f"{PAID} ship shipped refund", ("ship", "after_completion")),
        (CHOREOGRAPHY, "a a-undone", ("b", "no_answer")),
        (PARALLEL, "no-b no-a", ("b", "failed")),
        (PARALLEL, "a over", ("b", "no_answer")),
        (PARALLEL, "a b do-d over", ("d", "no_answer")),
        (PARALLEL, "a b do-d d over", ("e", "not_requested")),
        (PARALLEL, "a b c do-e no-e over", ("e", "failed")),
        (ITEMS, "do-a:x do-a:y a:x over", ("a", "no_answer")),
        (ITEMS, "do-a:x do-a:y a:x a:y over", ("b", "no_answer")),
    ],
)
def test_every_rollback_is_put_down_to_a_step(text, records, expected):
    definition, summary = folded(story(records), text)
    assert blame_of(definition, judge(definition, summary, START)) == expected


def test_a_late_answer_just_before_the_rollback_does_not_clear_its_step():
    definition, summary = folded([record("reserve", 0), record("reserved", 31), record("release", 32)])
    assert blame_of(definition, judge(definition, summary, START)) == ("reserve", "no_answer")


REASONS = (
    HEAD
    + """failed: {topic: over, error: why}
steps:
  - {name: a, started: do-a, completed: a, failed: {topic: "no", error: why}, compensating: {topic: undo, error: why}}
  - {name: b, started: do-b, completed: b, failed: {topic: "no", error: why}}
  - {name: c, retriable: true, completed: c, failed: {topic: no-c, error: why}}
"""
)


@pytest.mark.parametrize(
    ("topics", "expected"),
    [
        ("do-a a do-b no undo over", "no 3"),
        ("do-a a do-b undo over", "over 4"),
        ("do-a a do-b undo", "undo 3"),
        ("a b no-c no-c", "no-c 3"),
        ("a b no-c c", ""),
    ],
)
def test_the_text_of_a_failure(topics, expected):
    records = [record(topic, second, why=f"{topic} {second}") for second, topic in enumerate(topics.split())]
    definition, summary = folded(reversed(records), REASONS)
    verdict = judge(definition, summary, START)
    assert failure_text(definition, summary.attributes, verdict, blame_of(definition, verdict)) == expected


def periods(seconds, now, text=ORDER, resolved=None, outages=()):
    definition, summary = folded([record(topic, second) for topic, second in seconds.items()], text)
    resolved_at = resolved and START + resolved * SECOND
    away = Outages((START + began * SECOND, START + ended * SECOND) for began, ended in outages)
    verdict = judge(definition, summary, START + now * SECOND, resolved_at, away)
    return [
        ((began - START) / SECOND, ended and (ended - START) / SECOND, *steps)
        for began, ended, steps in stuck_periods(definition, summary, verdict, resolved_at, away)
    ]


def test_each_wait_past_its_timeout_is_a_stuck_period():
    seconds = {"reserve": 0, "reserved": 100, "charge": 101, "charged": 300, "mail": 301}
    assert periods(seconds, now=500) == [(30, 100, "reserve")]
    assert periods(seconds, now=700) == [(30, 100, "reserve"), (601, None, "mail")]
    assert periods(seconds, now=900, resolved=800) == [(30, 100, "reserve"), (601, 800, "mail")]
    assert periods(seconds, now=900, resolved=50) == [(30, 50, "reserve")]
    assert periods(seconds, now=500, outages=[(10, 90)]) == []


def test_past_its_deadline_a_saga_is_stuck_at_each_step_in_turn():
    seconds = {"reserve": 0, "reserved": 10, "charge": 25, "charged": 28}
    assert periods(seconds, now=40, text=ORDER + "deadline: 20s") == [(20, 28, "pay"), (28, None, "mail")]


def test_a_saga_that_has_ended_is_not_stuck_until_its_next_record():
    assert periods({"reserve": 0, "shipped": 1, "mailed": 5000}, now=9000) == []

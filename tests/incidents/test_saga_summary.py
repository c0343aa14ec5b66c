"""The summary of a filter: its count and amounts, its errors in groups, and the values that stand out."""

from collections import Counter
from decimal import Decimal
from random import Random
from urllib.parse import parse_qs

import pytest

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.domain.times import DAY, HOUR, MINUTE, SECOND, iso
from saga_monitor.services.sagas import in_common, summary
from saga_monitor.store import saga_samples
from saga_monitor.store.models import Saga
from tests.domain.planted_causes import order
from tests.support.definitions import install
from tests.support.payments import DEFINITION, Payments


@pytest.fixture
def payments(bare_app):
    return Payments(bare_app)


@pytest.fixture(params=["bare_app", pytest.param("postgres_app", marks=pytest.mark.external)])
def payments_on_each_store(request):
    return Payments(request.getfixturevalue(request.param))


@pytest.fixture
def small_limits(monkeypatch):
    """Make a few sagas take the paths of a large store."""
    monkeypatch.setattr(summary, "MAX_EXACT", 2)
    monkeypatch.setattr(in_common, "_SMALL_TYPE", 2)


def errors_of(found):
    return [(each["step"], each["error"], each["count"]) for each in found["errors"]]


def values_of(found):
    return [(each["field"], each["value"]) for each in found["dimensions"]]


def count_behind(payments, entry):
    """Count the sagas that an entry's filter lists."""
    return len(payments.app.get("/sagas", limit=500, **parse_qs(entry["filter"]))["items"])


def mixed(produce, count, **fixed):
    """Produce payments that have each provider in each country equally often."""
    for number in range(count):
        produce(**{"provider": "abc"[number % 3], "country": ("DE", "FR", "BR", "US")[number % 4]} | fixed)


def test_an_empty_set_has_an_empty_summary(payments):
    found = payments.summary(state="failed")
    assert (found["count"], found["amounts"], found["errors"], found["dimensions"]) == (0, {}, [], [])


@pytest.mark.parametrize("query", [{"state": "failed"}, {"failed_step": "pay"}], ids=["by rollups", "by a scan"])
def test_amounts_are_exact_and_by_currency(payments_on_each_store, query):
    payments = payments_on_each_store
    payments.declined(3, total="0.10")
    payments.declined(total="999999999999999999.000000000000000001")
    payments.declined(total=500, currency="JPY")
    payments.declined(2)
    payments.completed(total="7")
    found = payments.summary(**query)
    assert found["amounts"] == {"EUR": "999999999999999999.300000000000000001", "JPY": "500"}
    assert (found["count"], found["without_amount"], found["sample_size"]) == (7, 2, None)


@pytest.mark.slow
def test_the_totals_of_a_large_set_equal_those_of_its_list(payments_on_each_store, small_limits):
    payments, app = payments_on_each_store, payments_on_each_store.app
    random = Random(1)
    times = []
    for gap in (0, 3 * DAY, HOUR, 20 * MINUTE, 7 * SECOND, MINUTE, 2 * HOUR):
        app.clock.now += gap + 13 * SECOND
        times.append(app.clock.now)
        for produce in (payments.completed, payments.declined, payments.unanswered):
            produce(2, total=random.randrange(10**6), currency=random.choice(["EUR", "USD"]), country="DE")
            produce(country="DE")
        app.ingest()
    app.skip(30)
    app.post(f"/sagas/payment/{Saga.objects.filter(stuck=True)[0].external_id}/resolve", 200, reason="By hand")
    by_hand = {"reason": "By hand", "outcome": "rolled_back"}
    app.post(f"/sagas/payment/{Saga.objects.filter(stuck=True)[0].external_id}/resolve", 200, **by_hand)

    periods = [{"since": iso(time + shift)} for time in times[::2] for shift in (0, 1)]
    periods += [{"since": iso(times[0]), "until": iso(time + shift)} for time in times[2::2] for shift in (0, 1)]
    periods += [{"since": iso(times[3]), "until": iso(times[4] + 1)}, {"since": iso(times[3]), "until": iso(times[1])}]
    others = [{}, {"type": "payment"}, {"type": "other"}, {"state": "failed,resolved"}, {"outcome": "failed"}]
    others += [{"outcome": "unknown"}, {"stuck": "true"}, {"stuck": "false"}, {"stuck": "true", "step": "pay"}]
    others += [{"step": "pay"}, {"field.country": "DE"}, {"state": "completed", "until": iso(times[4])}]
    for query in periods + others:
        listed = [saga["id"] for saga in app.get("/sagas", limit=500, **query)["items"]]
        moneys = [saga.money for saga in Saga.objects.filter(external_id__in=listed)]
        amounts = Counter()
        for amount, currency in filter(None, moneys):
            amounts[currency] += amount
        found = app.get("/saga-summary", **query)
        assert (found["count"], found["without_amount"]) == (len(listed), moneys.count(None)), query
        assert {currency: Decimal(text) for currency, text in found["amounts"].items()} == amounts, query


def test_errors_are_grouped_by_step_and_cause_and_each_filter_lists_its_group(payments):
    for number in range(4):
        payments.declined(why=f"Card {number} declined")
    payments.dead_lettered(3)
    payments.given_up(2)
    payments.completed(5)
    found = payments.summary(type="payment")
    assert errors_of(found) == [
        ("pay", "Card 0 declined", 4),
        ("pay", "Gateway timed out", 3),
        ("pay", "pay had not answered in time.", 2),
    ]
    assert [count_behind(payments, each) for each in found["errors"]] == [4, 3, 2]
    assert [each["dead_lettered"] for each in found["errors"]] == [0, 3, 0]


def test_a_closed_letters_error_is_left_out(payments):
    payments.dead_lettered(2)
    payments.app.ingest()
    letter = payments.app.get("/dead-letters")["items"][0]
    payments.app.post(f"/dead-letters/{letter['id']}/resolve", 200, reason="By hand")
    assert errors_of(payments.summary()) == [("pay", "Gateway timed out", 1)]


def test_a_retriable_steps_error_has_its_step(bare_app):
    payments = Payments(bare_app, DEFINITION.replace("name: pay,", "name: pay, retriable: true,"))
    for command in payments.unanswered(2):
        bare_app.answer(command, "declined", why="Try later")
    found = payments.summary()
    assert errors_of(found) == [("pay", "Try later", 2)]
    assert count_behind(payments, found["errors"][0]) == 2


def test_only_the_largest_groups_of_errors_are_given(payments):
    for number in range(53):
        payments.declined(why="No" + "o" * number)
    found = payments.summary()
    assert (len(found["errors"]), found["more_errors"]) == (50, 3)


def test_a_hidden_value_in_an_error_stays_hidden(payments):
    payments.declined(why="Card SECRETCARD declined", card="SECRETCARD")
    payments.dead_lettered(error="No answer for SECRETCARD", card="SECRETCARD")
    found = payments.summary()
    assert len(found["errors"]) == 2
    assert "SECRETCARD" not in str(found)


def test_one_provider_in_one_country_stands_out_with_exact_shares(payments_on_each_store):
    payments = payments_on_each_store
    mixed(payments.completed, 120)
    mixed(payments.declined, 9)
    payments.declined(33, provider="c", country="BR")
    found = payments.summary(state="failed")
    assert values_of(found) == [("country", "BR"), ("payment.provider", "c")]
    assert [(each["count"], each["share"], each["baseline_share"]) for each in found["dimensions"]] == [
        (35, 35 / 42, 30 / 120),
        (36, 36 / 42, 40 / 120),
    ]
    assert (found["pair"]["count"], found["pair"]["baseline_share"]) == (34, 10 / 120)
    assert [count_behind(payments, each) for each in (*found["dimensions"], found["pair"])] == [35, 36, 34]

    narrowed = payments.summary(**parse_qs(found["dimensions"][0]["filter"]))
    assert (values_of(narrowed), narrowed["pair"]) == ([("payment.provider", "c")], None)


def test_a_value_that_was_searched_for_is_no_news(payments):
    mixed(payments.completed, 60, merchant="other")
    mixed(payments.completed, 24, merchant="m1")
    found = payments.summary(q="m1")
    assert (found["count"], found["comparison"], found["dimensions"]) == (24, "compared", [])


def test_any_text_can_be_a_value(payments_on_each_store):
    payments, value = payments_on_each_store, 'a"\\%_\0\ufdd0ü'
    payments.completed(40, country=value.upper())
    payments.declined(10, country=value, why=f"No {value}")
    found = payments.summary(state="failed")
    [telling] = found["dimensions"]
    assert (telling["value"], telling["share"], telling["baseline_share"]) == (value, 1, 0)
    assert errors_of(found) == [("pay", f"No {value}", 10)]
    assert (count_behind(payments, telling), count_behind(payments, found["errors"][0])) == (10, 10)


def test_it_says_why_a_set_was_not_compared(payments):
    payments.dead_lettered(3)
    payments.declined(2, country="BR")
    payments.completed(4, country="DE")
    reasons = [payments.summary(**query)["comparison"] for query in ({"state": "pending"}, {"state": "failed"}, {})]
    assert reasons == ["no_dimensions", "too_few_sagas", "no_other_sagas"]


def test_each_type_in_a_set_is_compared_with_its_own(payments):
    steps = "[{name: send, completed: sent, failed: refused}]"
    payout = f"{{version: 1, saga: payout, id: id, dimensions: [country], steps: {steps}}}"
    install([DefinitionFile("payment.yaml", DEFINITION), DefinitionFile("payout.yaml", payout)])
    for number in range(60):
        payments.app.kafka.produce("sent" if number % 2 else "refused", {"id": f"o{number}", "country": "US"})
    payments.completed(40, country="DE")
    payments.declined(10, country="BR")
    found = payments.summary(state="failed")
    assert found["count"] == 40
    assert [(each["type"], each["value"], each["share"]) for each in found["dimensions"]] == [("payment", "BR", 1)]


@pytest.mark.slow
@pytest.mark.parametrize("is_large_type", [False, True])
def test_a_set_is_compared_with_the_sagas_of_its_own_time(payments, monkeypatch, is_large_type):
    if is_large_type:
        monkeypatch.setattr(in_common, "_SMALL_TYPE", 2)
    payments.completed(150, country="DE")
    payments.app.clock.now += DAY
    payments.completed(110, country="BR")
    payments.app.clock.now += SECOND
    payments.declined(30, country="BR")
    found = payments.summary(state="failed")
    assert (found["comparison"], found["dimensions"]) == ("compared", [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("max_lookups", "query"),
    [(5000, {"state": "failed"}), (10, {"state": "failed"}), (5000, {"failed_step": "pay"})],
    ids=["by lookups", "by reading the set", "by the ids of a scan"],
)
def test_a_large_set_is_estimated_from_a_sample_of_all_of_it(
    payments_on_each_store, small_limits, monkeypatch, max_lookups, query
):
    payments = payments_on_each_store
    monkeypatch.setattr(summary, "SAMPLE_SIZE", 80)
    monkeypatch.setattr(saga_samples, "_MAX_LOOKUPS", max_lookups)
    mixed(payments.completed, 120)
    for why in ("Early", "Early", "Late"):
        for number in range(80):
            payments.app.clock.now += SECOND
            payments.declined(why=why, country="BR" if number % 4 else "DE", total="1.50")
    found = payments.summary(**query)
    assert (found["count"], found["amounts"]) == (240, {"EUR": "360.00"})
    assert found["sample_size"] == pytest.approx(80, abs=15)
    assert errors_of(found) == [
        ("pay", "Early", pytest.approx(160, abs=25)),
        ("pay", "Late", pytest.approx(80, abs=25)),
    ]
    [telling] = found["dimensions"]
    assert (telling["value"], telling["share"], telling["baseline_share"]) == (
        "BR",
        pytest.approx(0.75, abs=0.12),
        pytest.approx(0.25, abs=0.05),
    )


@pytest.mark.slow
def test_in_seeded_traffic_a_planted_cause_comes_first_and_chance_is_not_reported_in_19_of_20_runs(payments):
    """Each run is a day of its own. Its declined payments have the cause, and its unanswered ones have none."""
    app = payments.app
    found_first = left_alone = 0
    for seed in range(20):
        random = Random(seed)
        app.clock.now += DAY
        day = {"since": iso(app.clock.now)}
        cause = {"provider": random.choice(["stripe", "worldpay"]), "country": random.choice(["FR", "BR", "US"])}
        fates = [(payments.declined, cause)] * 33 + [(payments.declined, {})] * 9
        fates += [(payments.unanswered, {})] * 30 + [(payments.completed, {})] * 120
        for produce, fixed in random.sample(fates, len(fates)):
            app.clock.now += SECOND
            produce(**order(random, **fixed))
        first_two = values_of(payments.summary(state="failed", **day))[:2]
        found_first += set(first_two) == {("payment.provider", cause["provider"]), ("country", cause["country"])}
        by_chance = payments.summary(state="pending", **day)
        left_alone += (by_chance["count"], by_chance["comparison"], by_chance["dimensions"]) == (30, "compared", [])
    assert (found_first >= 19, left_alone >= 19) == (True, True), (found_first, left_alone)


def test_a_wrong_filter_is_refused(payments):
    assert payments.app.fetch("/saga-summary", stat="failed").status_code == 400
    assert payments.app.fetch("/saga-summary", state="faild").status_code == 422
    assert payments.app.fetch("/saga-summary", "viewer", **{"field.card": "x"}).status_code == 403

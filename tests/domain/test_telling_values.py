"""Which dimension values stand out in a set of sagas, and that chance does not."""

import math
from random import Random

import pytest

from saga_monitor.domain.telling_values import Comparison, Observation, find_telling_values, log_fisher_p
from tests.domain.planted_causes import FIELDS, SCENARIOS, compare, names, orders, without


def sagas(count, **values):
    return [Observation(0, values)] * count


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_a_planted_cause_comes_first_and_no_other_set_gets_a_report_in_19_of_20_runs(name):
    assert sum(map(SCENARIOS[name].is_judged_rightly, range(20))) >= 19


@pytest.mark.parametrize(("hits", "size", "other_hits", "others"), [(33, 42, 50, 500), (3, 3, 0, 9), (9, 20, 1, 5)])
def test_the_chance_is_that_of_fishers_exact_test(hits, size, other_hits, others):
    all_hits, total = hits + other_hits, size + others
    ways = sum(math.comb(all_hits, k) * math.comb(total - all_hits, size - k) for k in range(hits, size + 1))
    assert math.exp(log_fisher_p(hits, size, other_hits, others)) == pytest.approx(ways / math.comb(total, size))


def test_a_value_has_its_count_and_its_shares_of_all_the_sagas_on_each_side():
    selected = sagas(33, country="BR") + sagas(7, country="DE") + sagas(2)
    [telling] = compare(selected, sagas(20, country="BR") + sagas(170, country="DE") + sagas(10)).values
    assert (names([telling]), telling.count) == (["country=BR"], 33)
    assert (telling.share, telling.baseline_share) == pytest.approx((33 / 42, 0.1))


def test_a_slight_difference_is_not_reported_however_certain():
    selected = sagas(2900, country="BR") + sagas(2100, country="DE")
    assert not compare(selected, sagas(2500, country="BR") + sagas(2500, country="DE")).values


def test_two_sagas_are_a_coincidence():
    others = sagas(2000, merchant="usual")
    assert not compare(sagas(2, merchant="rare"), others).values
    assert names(compare(sagas(3, merchant="rare"), others).values) == ["merchant=rare"]


def test_the_more_values_are_looked_at_the_more_it_takes():
    selected = sagas(5, provider="a")
    others = [Observation(0, {"provider": "abcd"[n % 4], "merchant": f"m{n % 101}"}) for n in range(400)]
    assert names(compare(selected, others, ["provider"]).values) == ["provider=a"]
    assert not compare(selected, others, ["provider", "merchant"]).values


def test_a_field_with_a_value_for_each_saga_hides_no_cause():
    others = [Observation(0, {"provider": "abcd"[n % 4], "customer": f"c{n}"}) for n in range(400)]
    assert names(compare(sagas(5, provider="a"), others).values) == ["provider=a"]


def test_one_provider_in_one_country_is_given_as_a_pair():
    found = compare(*SCENARIOS["one provider in one country, 33 of 42"].draw(Random(1)))
    assert set(names([found.pair])) == {"provider=worldpay", "country=FR"}
    assert found.pair.count >= 33
    assert found.pair.baseline_share < min(each.baseline_share for each in found.values)


def test_a_value_that_only_follows_the_cause_makes_no_pair():
    found = compare(*SCENARIOS["one country, which a currency follows"].draw(Random(1)))
    assert (names(found.values), found.pair) == (["country=FR", "currency=EUR"], None)


def test_two_separate_causes_make_no_pair():
    random = Random(1)
    found = compare(orders(random, 100, provider="worldpay") + orders(random, 100, country="PL"), orders(random, 800))
    assert {"provider=worldpay", "country=PL"} <= set(names(found.values))
    assert found.pair is None


def test_each_type_is_compared_with_its_own_sagas():
    usual_in_its_type = Comparison("payout", FIELDS, sagas(200, country="BR"), sagas(50, country="BR"))
    unusual = Comparison("order", FIELDS, sagas(20, country="PL"), sagas(900, country="DE"))
    [telling] = find_telling_values([usual_in_its_type, unusual]).values
    assert (telling.saga_type, names([telling]), telling.share) == ("order", ["country=PL"], 1)


def test_nothing_is_told_without_others_that_have_the_field():
    selected = sagas(50, provider="a")
    assert not compare(selected, []).values
    assert not compare(selected, without("provider", orders(Random(1), 200))).values


def test_only_the_given_fields_are_looked_at():
    found = compare(sagas(50, provider="a", country="BR"), sagas(200, provider="b", country="DE"), ["country"])
    assert (names(found.values), found.pair) == (["country=BR"], None)

"""Seeded sets of sagas with and without a planted cause. Run it to print how often each is judged rightly."""

import sys
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from saga_monitor.domain.telling_values import Comparison, Observation, find_telling_values
from saga_monitor.domain.times import DAY, HOUR

PROVIDERS = {"adyen": 5, "stripe": 3, "worldpay": 2}
COUNTRIES = {"DE": 30, "FR": 20, "GB": 15, "US": 15, "BR": 12, "NL": 5, "PL": 3}
CURRENCIES = {"DE": "EUR", "FR": "EUR", "NL": "EUR", "GB": "GBP", "US": "USD", "BR": "BRL", "PL": "PLN"}
FIELDS = ("provider", "country", "currency", "merchant", "customer")


def pick(random, weights):
    return random.choices(list(weights), list(weights.values()))[0]


def order(random, **fixed):
    """Draw an order's dimensions: two independent ones, one that follows the country, and two with many values."""
    country = fixed.get("country") or pick(random, COUNTRIES)
    return {
        "provider": pick(random, PROVIDERS),
        "country": country,
        "currency": CURRENCIES[country],
        "merchant": f"m{int(random.paretovariate(0.3)) % 500}",
        "customer": f"c{random.getrandbits(48)}",
    } | fixed


def orders(random, count, since=0, until=HOUR, **fixed):
    return [Observation(random.randrange(since, until), order(random, **fixed)) for _ in range(count)]


def without(field, sagas):
    return [Observation(time, {name: values[name] for name in values if name != field}) for time, values in sagas]


def compare(selected, others, fields=FIELDS):
    return find_telling_values([Comparison("order", fields, selected, others)])


def names(telling):
    """Return each value as `field=value`, in the order of its rank."""
    return [f"{field}={value}" for each in telling for field, value in each.values]


def planted(size, with_cause, others, **cause):
    return lambda random: (
        orders(random, with_cause, **cause) + orders(random, size - with_cause),
        orders(random, others),
    )


def unplanted(size, others):
    return planted(size, 0, others)


def drifting_mix(random):
    """Most of the set is from last night, when nearly all orders came from Brazil."""

    def night(count):
        return orders(random, count * 4 // 5, DAY, DAY + 4 * HOUR, country="BR") + orders(
            random, count // 5, DAY, DAY + 4 * HOUR
        )

    return night(60) + orders(random, 5, 0, DAY), night(300) + orders(random, 700, 0, DAY)


def late_field(random):
    """The set got far enough to have a provider, and most of the others did not."""
    return orders(random, 80), orders(random, 200) + without("provider", orders(random, 600))


def failed_before_the_field(random):
    """A third of the set failed for other reasons, before a provider was chosen."""
    return orders(random, 40, provider="worldpay") + without("provider", orders(random, 20)), orders(random, 600)


def after_a_migration(random):
    """The provider that fails had all the traffic until yesterday."""
    today = (DAY, DAY + HOUR)
    others = orders(random, 800, provider="worldpay") + orders(random, 200, *today)
    return orders(random, 33, *today, provider="worldpay") + orders(random, 9, *today), others


class Scenario(NamedTuple):
    draw: Callable
    """Takes a `Random`, and returns the set and the other sagas."""
    cause: frozenset = frozenset()
    """The values that must come first. With none, nothing may be reported."""

    def is_judged_rightly(self, seed):
        reported = names(compare(*self.draw(Random(seed))).values)
        return set(reported[: len(self.cause) or None]) == self.cause


WORLDPAY = frozenset({"provider=worldpay"})
WORLDPAY_IN_FRANCE = frozenset({"provider=worldpay", "country=FR"})
SCENARIOS = {
    "one provider, 12 of 12": Scenario(planted(12, 12, 300, provider="worldpay"), WORLDPAY),
    "one provider, 33 of 42": Scenario(planted(42, 33, 500, provider="worldpay"), WORLDPAY),
    "one provider, 200 of 600": Scenario(planted(600, 200, 800, provider="worldpay"), WORLDPAY),
    "one provider in one country, 33 of 42": Scenario(
        planted(42, 33, 500, provider="worldpay", country="FR"), WORLDPAY_IN_FRANCE
    ),
    "one provider in one country, 150 of 300": Scenario(
        planted(300, 150, 800, provider="worldpay", country="FR"), WORLDPAY_IN_FRANCE
    ),
    "one country, which a currency follows": Scenario(planted(42, 33, 500, country="FR"), frozenset({"country=FR"})),
    "one merchant of 500, 10 of 40": Scenario(planted(40, 10, 500, merchant="m444"), frozenset({"merchant=m444"})),
    "some failed before the field appears": Scenario(failed_before_the_field, WORLDPAY),
    "a provider that once had all traffic": Scenario(after_a_migration, WORLDPAY),
    "no cause, 5 sagas": Scenario(unplanted(5, 300)),
    "no cause, 42 sagas": Scenario(unplanted(42, 500)),
    "no cause, 600 sagas": Scenario(unplanted(600, 800)),
    "no cause, few others": Scenario(unplanted(300, 15)),
    "no cause, a drifting mix": Scenario(drifting_mix),
    "no cause, a field that appears late": Scenario(late_field),
}

if __name__ == "__main__":
    seeds = range(1000, 1000 + int(sys.argv[1]))
    for name, scenario in SCENARIOS.items():
        sys.stdout.write(f"| {name} | {sum(map(scenario.is_judged_rightly, seeds))} of {len(seeds)} |\n")

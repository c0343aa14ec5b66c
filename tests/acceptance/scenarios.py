"""Turns scenarios into tests that run side by side, since each spends nearly all its time waiting."""

from collections.abc import Callable
from typing import NamedTuple


class Scenario(NamedTuple):
    play: Callable
    names_consumer: bool


def scenario(*, names_consumer=False):
    """Make a test of a function that takes a `Shop`.

    The fixture `running_scenarios` starts all the module's selected scenarios at once, and each test reports how its
    own ended. With `names_consumer` the step `pay` has the key `consumer`.
    """

    def decorate(play):
        def test(running_scenarios, record_property):
            shop, outcome = running_scenarios[play]
            outcome.result()
            record_property("cause_delays", shop.cause_delays)

        test.scenario = Scenario(play, names_consumer)
        return test

    return decorate

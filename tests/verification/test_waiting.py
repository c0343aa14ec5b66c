"""When `verify --wait` stops reading, on a clock that the test moves."""

import pytest

from saga_monitor.domain.times import SECOND
from saga_monitor.verification.result import verify_traffic
from saga_monitor.verification.traffic import traffic_of_cluster
from tests.discovery.reviews import saga
from tests.support.builders import START, catalog_of, record, story

DONE = "reserve reserved charge charged mail mailed ship shipped"


class PlayedCluster:
    """Stands in for a `Tail`. Each record arrives at its own second."""

    def __init__(self, records, held_back=()):
        self.second = 0
        self.cluster_topics = set(catalog_of().topics)
        self.held_back = set(held_back)
        self._coming = records

    def sleep(self, seconds):
        self.second += seconds

    def read_new(self):
        arrived = [each for each in self._coming if each.time <= START + self.second * SECOND]
        self._coming = [each for each in self._coming if each not in arrived]
        return arrived


def waited(cluster, seconds=30):
    timing = {"wait": seconds * SECOND, "settle": 2 * SECOND, "clock": lambda: cluster.second, "sleep": cluster.sleep}
    result = verify_traffic(traffic_of_cluster(catalog_of(), cluster, None, **timing))
    return cluster.second, result.passed, [gap.kind for gap in result.gaps]


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        pytest.param(story(DONE), (9, True, []), id="ended and quiet"),
        pytest.param(saga("late", DONE, 10), (19, True, []), id="begins late"),
        pytest.param([*story(DONE), *saga("b", "reserve", 8)], (30, False, []), id="another begins while it settles"),
        pytest.param([*story(DONE)[:-1], record("shipped", 20)], (22, True, []), id="slow last step"),
        pytest.param([*story(DONE.replace("charged ", "")), record("charged", 20)], (22, True, []), id="late event"),
        pytest.param(
            story(DONE, payment="1") + saga("a", "charged:payment=2", 8), (10, False, []), id="a finding that stays"
        ),
        pytest.param([], (30, True, ["no_sagas"]), id="nothing comes"),
        pytest.param(
            [*story(DONE), *(record("beat", second, id="x") for second in range(30))], (9, True, []), id="other records"
        ),
        pytest.param([*story(DONE), *saga("a", "audit " * 40)], (30, True, ["still_arriving"]), id="never quiet"),
    ],
)
def test_it_returns_once_no_record_could_still_mend_a_saga(records, expected):
    assert waited(PlayedCluster(records)) == expected


def test_with_no_wait_it_reads_once():
    assert waited(PlayedCluster(story(DONE)), 0) == (0, False, [])


def test_it_waits_for_an_open_transaction_and_warns_of_it():
    assert waited(PlayedCluster(story(DONE), ["reserve"])) == (30, True, ["open_transaction"])

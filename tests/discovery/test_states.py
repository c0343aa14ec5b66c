"""With no hints, `discover` and then `replay` give the right state."""

from statistics import mean

import pytest

from tests.discovery import scripts
from tests.discovery.demo_traffic import demo_traffic
from tests.discovery.scoring import CASE_NAMES, Nonsense, case, discovered, disguises, right_share, states
from tests.discovery.teams import STYLES, Team

# Without their words, success and failure have the very same shape in these.
NEED_WORDS = {
    ("one notice for all", "names renamed"),
    ("one notice for all", "values too"),
    ("two steps", "values too"),
}


def shares(records, expected):
    return {name: right_share(disguised, expected) for name, disguised in disguises(records).items()}


@pytest.mark.parametrize("name", CASE_NAMES)
def test_every_saga_of_a_case_is_right_whatever_things_are_called(name):
    assert set(shares(*case(name)).values()) == {1}


@pytest.mark.slow
def test_all_cases_on_one_cluster_are_told_apart():
    cases = [case(name) for name in CASE_NAMES]
    records = [record for own, _ in cases for record in own]
    expected = {saga_id: state for _, own in cases for saga_id, state in own.items()}

    assert len(discovered(records)) == 8
    assert right_share(Nonsense(1, values=True).records(records), expected) == 1


@pytest.mark.slow
def test_the_demo_is_understood_when_renamed_to_nonsense(tmp_path):
    records, expected = demo_traffic(tmp_path, seed=1, sagas=150)

    assert len(discovered(records)) == 5
    assert min(shares(records, expected).values()) >= 0.9


@pytest.mark.parametrize("style", scripts.STYLES)
@pytest.mark.slow
def test_a_small_sample_full_of_failures_is_understood(style):
    found = shares(*scripts.play(style))

    assert {share for name, share in found.items() if (style, name) not in NEED_WORDS} == {1}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.slow
def test_invented_teams_are_understood(style):
    teams = [Team(seed, style=style, sagas=80) for seed in range(4)]

    assert mean(share for team in teams for share in shares(team.records, team.expected).values()) >= 0.9


@pytest.mark.parametrize("style", ["topic each", "one topic"])
def test_an_id_that_is_replaced_midway_is_followed(style):
    team = Team(2, style=style, id_place="replaced", shape="line", commands=True, sagas=80)

    assert right_share(team.records, team.expected) == 1


@pytest.mark.parametrize("seed", range(3))
def test_sagas_that_the_sample_cuts_through_do_not_mislead(seed):
    team = Team(seed, sagas=150, gap=300)
    times = sorted(record.time for record in team.records)
    window = [record for record in team.records if times[len(times) // 5] < record.time < times[-len(times) // 5]]

    assert states(discovered(window), team.records) == {saga_id: [state] for saga_id, state in team.expected.items()}

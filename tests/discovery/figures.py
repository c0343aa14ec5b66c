"""Prints the figures of docs/performance.md: `python -m tests.discovery.figures`."""

import logging
import sys
import tempfile
from statistics import mean

from tests.discovery import scripts
from tests.discovery.demo_traffic import demo_traffic
from tests.discovery.scoring import CASE_NAMES, case, disguises, right_share
from tests.discovery.teams import Team

# No rule was changed after a look at these seeds. Whoever does look takes others.
UNSEEN_TEAMS = range(1000, 1100)
UNSEEN_DEMOS = range(100, 105)


def row(title, samples):
    shares = [[right_share(each, expected) for each in disguises(records).values()] for records, expected in samples]
    cells = [
        f"{mean(column):.1%}" + (f" ({sum(share >= 0.9 for share in column)} of {len(column)})" * (len(column) > 1))
        for column in zip(*shares, strict=True)
    ]
    sys.stdout.write(f"| {title} | {' | '.join(cells)} |\n")


if __name__ == "__main__":
    logging.disable()
    for name in CASE_NAMES:
        row(f"`{name}`", [case(name)])
    with tempfile.TemporaryDirectory() as folder:
        row("the demo, 200 sagas", (demo_traffic(folder, seed, 200) for seed in UNSEEN_DEMOS))
    row("scripted styles", map(scripts.play, scripts.STYLES))
    row("invented teams", ((team.records, team.expected) for team in map(Team, UNSEEN_TEAMS)))

"""What can be checked of the Grafana dashboard with no monitor running."""

import re
from itertools import combinations, product

import pytest
import yaml

from harness.servers import Process
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.states import LetterStatus
from tests.deploy.alerting import DASHBOARD, PANELS, promtool


@pytest.mark.external
def test_every_query_parses(tmp_path):
    expressions = [re.sub(r"\$__\w+", "5m", target["expr"]) for panel in PANELS for target in panel["targets"]]
    rules = [{"record": f"query_{number}", "expr": expression} for number, expression in enumerate(expressions)]
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))

    output = Process([promtool(), "check", "rules", tmp_path / "rules.yml"], log=tmp_path / "log").run()

    assert f"SUCCESS: {len(expressions)} rules found" in output


@pytest.mark.parametrize("title", ["Dead letters", "Dead letters by status"])
def test_a_panel_of_waiting_letters_counts_no_closed_one(title):
    ((target,),) = (panel["targets"] for panel in PANELS if panel["title"] == title)
    operator, pattern = re.search(r'status([=!]~)"(.*?)"', target["expr"]).groups()

    exported = [*LetterStatus, "step_failed"]
    counted = {status for status in exported if bool(re.fullmatch(pattern, status)) == (operator == "=~")}

    assert counted == set(WAITING_STATUSES)


def test_panels_have_their_own_ids_and_do_not_overlap():
    def cells(x, y, w, h):
        return set(product(range(x, x + w), range(y, y + h)))

    for one, other in combinations(DASHBOARD["panels"], 2):
        assert one["id"] != other["id"]
        assert cells(**one["gridPos"]).isdisjoint(cells(**other["gridPos"])), (one["title"], other["title"])

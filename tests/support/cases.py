"""The cases in `tests/cases`: a definition, traffic and the right answers for each style of saga."""

import json
from dataclasses import dataclass
from pathlib import Path

from saga_monitor.config.dumps import read_dump
from saga_monitor.domain.times import parse_instant

FOLDER = Path(__file__).parents[1] / "cases"
DAY_AFTER = "2026-03-04T00:00:00Z"


@dataclass(frozen=True)
class Case:
    name: str

    @property
    def definitions(self):
        return FOLDER / self.name / "definitions"

    @property
    def traffic(self):
        return FOLDER / self.name / "traffic.jsonl"

    @property
    def now_text(self):
        path = FOLDER / self.name / "now.txt"
        return path.read_text().strip() if path.exists() else DAY_AFTER

    @property
    def now(self):
        return parse_instant(self.now_text)

    def records(self):
        return list(read_dump(self.traffic, self.now))

    def expected(self):
        sagas = map(json.loads, (FOLDER / self.name / "expected.jsonl").read_text().splitlines())
        return {(saga["type"], saga["id"]): {k: v for k, v in saga.items() if k != "scenario"} for saga in sagas}


CASES = [Case(path.name) for path in sorted(FOLDER.iterdir()) if path.is_dir()]
LIVE_CASES = [case for case in CASES if case.name != "rule-edges"]
"""Those whose answers do not depend on the clock."""

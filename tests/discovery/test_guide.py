"""The guide's recipes work on the samples that they name."""

import json
import re
from pathlib import Path

import pytest

from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from tests.discovery.scoring import CASE_NAMES, CASES, case, states

GUIDE = (Path(__file__).parents[2] / "docs" / "guide.md").read_text()
RECIPES = dict(re.findall(r"Sample: `([\w-]+)`.*?```yaml\n(.*?)```", GUIDE, re.DOTALL))


@pytest.mark.parametrize("name", CASE_NAMES)
def test_a_recipe_gives_its_samples_states(name):
    definition = parse_definition(DefinitionFile("guide.md", RECIPES[name]))
    expected = map(json.loads, (CASES / name / "expected.jsonl").read_text().splitlines())

    assert states([definition], case(name)[0]) == {
        saga["id"]: [saga["state"]] for saga in expected if saga["type"] == definition.name
    }

import pytest

from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from tests.config.test_definition_refusals import step
from tests.config.test_editor_schema import is_valid


@pytest.mark.parametrize(
    ("written", "groups"),
    [("shipping", ("shipping",)), ("[shipping, 007, shipping]", ("shipping", "007")), ("'a b/é'", ("a b/é",))],
)
def test_a_step_names_its_consumer_groups_without_the_topic_prefix(written, groups):
    text = step(f"{{name: ship, completed: sent, consumer: {written}}}")
    steps = parse_definition(DefinitionFile("order.yaml", text, "staging.")).steps
    assert (steps["pay"].consumers, steps["ship"].consumers) == ((), groups)
    assert is_valid(text)

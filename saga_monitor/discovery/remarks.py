"""Holds what the reviews of a definition say about it, and finds the line of its file that each remark concerns."""

from collections.abc import Iterator
from dataclasses import dataclass

from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.config.yaml_nodes import Node, parse_yaml


@dataclass(frozen=True)
class Remark:
    """A way in which the traffic speaks against a definition."""

    saga_type: str
    observation: str
    """What the traffic shows, with an example."""
    advice: str
    """What to change or to check. Keys and values of the definition stand between backticks."""
    key: str
    """The key that is likely wrong or missing."""
    step: str = ""
    """The step that the key belongs to. It is empty for a key at the top of the file."""
    is_hint: bool = False
    """A right definition may draw it too, so it does not fail `check --strict`."""
    explains_waits: bool = False
    """It makes the step wait for what never comes, so the sagas that hang there are no sign of another mistake."""

    def location(self, file: DefinitionFile) -> str:
        """Return `FILE:LINE` for its key or, where the file lacks the key, for the place where it would go."""
        root = parse_yaml(file.name, file.text)
        top_keys = root.entries()
        _, steps = top_keys["steps"]
        owner = next((node for node in _steps_in(steps) if node.entries()["name"][1].text() == self.step), None)
        keys = owner.entries() if owner else top_keys
        key, _ = keys.get(self.key) or keys["name" if owner else "id"]
        return f"{file.name}:{key.yaml.start_mark.line + 1}"


def _steps_in(steps: Node) -> Iterator[Node]:
    """Yield the mapping of each step in a list of steps, also from inside its groups and branches."""
    for item in steps.items():
        keys = item.entries()
        groups = [keys[name][1] for name in ("parallel", "one_of", "steps") if name in keys]
        for group in groups:
            yield from _steps_in(group)
        if "name" in keys and not groups:
            yield item

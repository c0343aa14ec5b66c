"""A kind of record: a topic, narrowed by tests on its fields. The kinds of one topic form a tree."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from saga_monitor.discovery.sightings import Sighting, grouped


@dataclass(frozen=True)
class Test:
    path: str
    operator: Literal["is", "prefix", "filled", "has", "lacks"]
    values: tuple[str, ...] = ()

    def holds(self, sighting: Sighting) -> bool:
        if self.operator in ("has", "lacks"):
            return (self.path in sighting.fields) == (self.operator == "has")
        text = sighting.fields.get(self.path)
        if self.operator == "is":
            return text in self.values
        return bool(text and (self.operator == "filled" or text.startswith(self.values)))


@dataclass(eq=False)
class Kind:
    topic: str
    sightings: list[Sighting]
    tests: tuple[Test, ...] = ()
    parent: "Kind | None" = None
    children: list["Kind"] = field(default_factory=list)
    foreign: bool = False
    """Sagas of another type have such records too, and no field tells whose they are."""

    def narrowed(self, test: Test, sightings: list[Sighting]) -> "Kind":
        return Kind(self.topic, sightings, (*self.tests, test), self)

    @property
    def root(self) -> "Kind":
        return self.parent.root if self.parent else self

    @property
    def labels(self) -> list[str]:
        """The values that mark it. A flag counts as its field's name, or as the denial of that."""
        found = []
        for test in self.tests:
            if test.operator in ("has", "filled"):
                found.append(test.path)
            for value in test.values:
                found.append(test.path if value == "true" else value)
        return found

    def needed_tests(self) -> list[Test]:
        """Its tests, less those that exclude no record that the others let in."""
        kept = list(dict.fromkeys(self.tests))
        for test in sorted(kept, key=lambda test: bool(test.values)):
            rest = [other for other in kept if other != test]
            if rest and all(test.holds(each) for each in self.root.sightings if all(t.holds(each) for t in rest)):
                kept = rest
        return kept


def fewest_kinds(kinds: Iterable[Kind]) -> list[Kind]:
    """The same records, with a parent in place of all its children, so that values not yet seen fit too."""
    found = list(dict.fromkeys(kinds))
    for parent, children in grouped(found, lambda kind: kind.parent).items():
        if parent and len(children) > 1 and set(children) == set(parent.children):
            return fewest_kinds(parent if kind in children else kind for kind in found)
    return found

"""Follows each field through each saga, to find those that say something of the saga as a whole."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from saga_monitor.discovery.records import FlatRecord, Saga
from saga_monitor.discovery.stats import MAJORITY
from saga_monitor.domain.fields import KEY, Field
from saga_monitor.domain.redaction import may_hide

# A service may spoil a value now and then. A field that changes more often is a record's own, not the saga's.
_MAX_CHANGING_SHARE = 0.02


@dataclass
class SagaValue:
    """One field's value in each saga. As for a definition, that is the value in the earliest record that has one."""

    path: str
    earliest: dict[int, FlatRecord]
    """By the saga's number."""
    changing: set[int]
    """The sagas in which a later record has another value."""

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]

    @property
    def parent(self) -> str:
        return self.path.rpartition(".")[0]

    @property
    def texts(self) -> dict[int, str]:
        return {number: record.fields[self.path] or "" for number, record in self.earliest.items()}

    @property
    def counts(self) -> Counter[str]:
        return Counter(self.texts.values())

    @property
    def is_steady(self) -> bool:
        return len(self.changing) <= _MAX_CHANGING_SHARE * len(self.earliest)

    def agrees_with(self, other: "SagaValue") -> bool:
        """Tell whether two fields have the same value in each saga that has both."""
        theirs = other.texts
        return all(theirs.get(number, text) == text for number, text in self.texts.items())


def saga_values(sagas: Sequence[Saga], hidden_paths: Collection[str]) -> list[SagaValue]:
    """Return the fields that most of these sagas have, less the key and all that `redact` would cover.

    Each saga must be in order of time.
    """
    earliest: dict[str, dict[int, FlatRecord]] = defaultdict(dict)
    changing: dict[str, set[int]] = defaultdict(set)
    for number, saga in enumerate(sagas):
        for record in saga:
            for path, text in record.fields.items():
                if text and earliest[path].setdefault(number, record).fields[path] != text:
                    changing[path].add(number)
    hidden = [Field(path) for path in hidden_paths]
    return [
        SagaValue(path, records, changing[path])
        for path, records in earliest.items()
        if len(records) > MAJORITY * len(sagas)
        and path.partition(".")[0] != KEY
        and not any(may_hide(each, Field(path)) for each in hidden)
    ]

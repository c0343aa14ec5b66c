"""Folds a set of records in memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.event import Event, MatchResult, SagaKey
from saga_monitor.domain.fold import fold
from saga_monitor.domain.letters import orphan_key, status_from_records
from saga_monitor.domain.record import Record
from saga_monitor.domain.renames import first_id, link
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import judge, saga_object


class Replay:
    """The sagas in a set of records, matched and folded with no store."""

    def __init__(self, catalog: Catalog, records: Iterable[Record]) -> None:
        self.outcomes: Counter[str] = Counter()
        self.unreadable: list[MatchResult] = []
        self.stray_letters: set[str] = set()
        self._catalog = catalog
        events: list[Event] = []
        for record in records:
            result = catalog.read(record)
            self.outcomes[result.outcome] += 1
            events += result.events
            if result.outcome == "unreadable":
                self.unreadable.append(result)
            if orphan := result.stray:
                self.stray_letters.add(orphan_key(orphan))
        aliases = _aliases_of(events)
        self.histories: dict[SagaKey, list[Event]] = defaultdict(list)
        for event in events:
            saga_type = event.definition.name
            self.histories[saga_type, first_id(aliases, saga_type, event.saga_id)].append(event)

    @property
    def orphan_letters(self) -> set[str]:
        """The keys of the dead letters that fit no saga. The attribute has its released name, `stray_letters`."""
        return self.stray_letters

    def sagas(self, now: Micros) -> Iterator[dict[str, Any]]:
        """Yield each saga's object as it stands at `now`, ordered by type and id."""
        for saga_type, saga_id in sorted(self.histories):
            definition = self._catalog.definitions[saga_type]
            summary, _ = fold(definition, saga_id, self.histories[saga_type, saga_id])
            if verdict := judge(definition, summary, now):
                waiting_letters = sum(
                    blocked.claimed
                    and status_from_records(definition, blocked, verdict.signals) != LetterStatus.RECOVERED
                    for blocked in summary.holds.values()
                )
                yield saga_object(saga_type, saga_id, verdict, waiting_letters)


def _aliases_of(events: list[Event]) -> dict[SagaKey, str]:
    """Link the events' aliases, the oldest first, so that the result does not depend on the records' order."""
    renaming = [event for event in events if event.alias]
    aliases: dict[SagaKey, str] = {}
    for event in sorted(renaming, key=lambda event: (event.record.time, event.saga_id)):
        link(aliases, event)
    return aliases

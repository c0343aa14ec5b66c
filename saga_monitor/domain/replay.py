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
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import judge, saga_object


class Replay:
    def __init__(self, catalog: Catalog, records: Iterable[Record]) -> None:
        self.outcomes: Counter[str] = Counter()
        self.unreadable: list[MatchResult] = []
        self.stray_letters: set[str] = set()
        self._catalog = catalog
        events: list[Event] = []
        for record in records:
            reading = catalog.read(record)
            self.outcomes[reading.outcome] += 1
            events += reading.events
            if reading.outcome == "unreadable":
                self.unreadable.append(reading)
            if reading.stray:
                self.stray_letters.add(orphan_key(reading.stray))
        aliases: dict[SagaKey, str] = {}
        for event in sorted((each for each in events if each.alias), key=lambda each: (each.record.time, each.saga_id)):
            link(aliases, event)
        self.histories: dict[SagaKey, list[Event]] = defaultdict(list)
        for event in events:
            saga_type = event.definition.name
            self.histories[saga_type, first_id(aliases, saga_type, event.saga_id)].append(event)

    def sagas(self, now: Micros) -> Iterator[dict[str, Any]]:
        """The saga objects, by type and id."""
        for saga_type, saga_id in sorted(self.histories):
            definition = self._catalog.definitions[saga_type]
            summary, _ = fold(definition, saga_id, self.histories[saga_type, saga_id])
            if verdict := judge(definition, summary, now):
                waiting = sum(
                    hold.claimed and status_from_records(definition, hold, verdict.signals) != "recovered"
                    for hold in summary.holds.values()
                )
                yield saga_object(saga_type, saga_id, verdict, waiting)

"""A batch in the making: its records are matched and folded as they come, so that no decoded value is kept."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec import Struct

from saga_monitor.domain.event import Event, MatchResult, SagaKey
from saga_monitor.domain.record import Record
from saga_monitor.domain.saga_delta import SagaDelta
from saga_monitor.domain.summary import Summary
from saga_monitor.services.definitions import ActiveDefinitions


class Entry(Struct, gc=False):
    position: int
    record: Record
    saga: SagaKey | None
    """Where it belongs to one saga and nothing else, as nearly all do."""
    reading: MatchResult | None = None
    """Kept for the others."""


@dataclass
class PartitionBatch:
    """What was read of one stream, with nothing left out between `start` and `end`."""

    topic: str
    start: int
    """A position that the reader knows to be stored."""
    end: int
    entries: list[Entry] = field(default_factory=list)
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """Ranges of offsets that Kafka removed before they were read."""


class Batch:
    def __init__(self, definitions: ActiveDefinitions) -> None:
        self.definitions = definitions
        self.runs: dict[int, PartitionBatch] = {}
        """By stream id."""
        self.deltas: dict[SagaKey, SagaDelta] = {}
        self.renames: list[Event] = []
        """The events that give their saga another id."""
        self._read = definitions.catalog.read

    def run_of(self, stream_id: int, topic: str, start: int) -> PartitionBatch:
        return self.runs.get(stream_id) or self.runs.setdefault(stream_id, PartitionBatch(topic, start, start))

    def add(self, run: PartitionBatch, position: int, record: Record) -> None:
        """Raises `DecoderUnavailableError`, and then has changed nothing."""
        reading, deltas = self._read(record), None
        for event in reading.events:
            key = event.definition.name, event.saga_id
            deltas = self.deltas.get(key)
            if deltas is None:
                deltas = self.deltas[key] = SagaDelta(key, record.time, Summary())
            deltas.take(event)
            if event.alias:
                self.renames.append(event)
        if deltas and len(reading.events) == 1 and not reading.orphan:
            run.entries.append(Entry(position, record, deltas.key))
        else:
            run.entries.append(Entry(position, record, None, reading))
        run.end = position + 1

    def past(self, positions: Mapping[int, int], definitions: ActiveDefinitions) -> "Batch":
        """The part that lies past these positions, as these definitions see it."""
        overlaps = (run.entries and run.entries[0].position < positions[id_] for id_, run in self.runs.items())
        if definitions is self.definitions and not any(overlaps):
            return self
        rest = Batch(definitions)
        for stream_id, run in self.runs.items():
            for entry in run.entries:
                if entry.position >= positions[stream_id]:
                    rest.add(rest.run_of(stream_id, run.topic, run.start), entry.position, entry.record)
        return rest

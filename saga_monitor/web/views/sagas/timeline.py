"""A timeline's entries: records with their repeats folded, and operators' actions between them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from django.conf import settings

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import MILLISECOND, Micros
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.timeline import TimelineEvent, timeline
from saga_monitor.store.models import AuditEntry, Saga

PAGE = 40
_MOST_ACTIONS = 50
_TRACEPARENT = re.compile(rb"[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-([0-9a-f]{16})-[0-9a-f]{2}")


@dataclass
class RecordEntry:
    event: TimelineEvent
    repeats: list[TimelineEvent] = field(default_factory=list)
    result: str = ""
    """The step's `result` field and its value, where that is the point."""

    @property
    def signal(self) -> str:
        return self.event.signals[-1 if self.event.letter_id else 0][1] if self.event.signals else "also"

    @property
    def steps(self) -> str:
        return ", ".join(step for step, signal in self.event.signals if step and signal == self.signal)

    @property
    def other_signals(self) -> list[str]:
        others = (pair for pair in self.event.signals if pair[1] not in (self.signal, "also"))
        return [f"{step or 'the saga'} {signal}" for step, signal in others]

    @property
    def own_time_differs(self) -> bool:
        return abs(self.event.time - self.event.record.time) >= MILLISECOND

    @property
    def trace_url(self) -> str:
        return trace_url(self.event.record)


@dataclass(frozen=True)
class ActionEntry:
    action: AuditEntry


@dataclass(frozen=True)
class Entries:
    items: list[RecordEntry | ActionEntry]
    next: str | None
    mask: Callable[[str], str]


def entries(actor: Actor, saga: Saga, cursor: str, *, newest_first: bool, reveal: bool = False) -> Entries:
    found = timeline(active_definitions(), actor, saga, PAGE, cursor, reveal=reveal, newest_first=newest_first)
    events = found.events[::-1] if newest_first else found.events
    # A cursor begins with the time of the record before it, so each action falls on exactly one page.
    edges = [int(each.partition("_")[0]) if each else None for each in (cursor, found.next)]
    items = _folded(events, _actions(saga, *(edges[::-1] if newest_first else edges)))
    return Entries(items[::-1] if newest_first else items, found.next, found.mask)


def trace_url(record: Record) -> str:
    found = _TRACEPARENT.match(record.header("traceparent") or b"")
    template: str = settings.MONITOR.trace_url
    return template.replace("{trace_id}", found[1].decode()).replace("{span_id}", found[2].decode()) if found else ""


def _actions(saga: Saga, after: Micros | None, until: Micros | None) -> Sequence[AuditEntry]:
    actions = AuditEntry.objects.filter(saga_external_id=saga.external_id, saga_type=saga.type)
    if after is not None:
        actions = actions.filter(time__gt=after)
    if until is not None:
        actions = actions.filter(time__lte=until)
    return list(actions.order_by("-time")[:_MOST_ACTIONS])[::-1]


def _folded(events: Iterable[TimelineEvent], actions: Sequence[AuditEntry]) -> list[RecordEntry | ActionEntry]:
    """What comes again after an action is shown again: it may be that action's effect."""
    items: list[RecordEntry | ActionEntry] = []
    waiting = list(actions)
    seen: dict[object, RecordEntry] = {}
    for event in events:
        while waiting and waiting[0].time <= event.record.time:
            items.append(ActionEntry(waiting.pop(0)))
            seen.clear()
        content = event.record.topic, event.record.key, event.record.value, tuple(event.signals)
        if content in seen:
            seen[content].repeats.append(event)
        else:
            items.append(seen.setdefault(content, RecordEntry(event)))
    return [*items, *map(ActionEntry, waiting)]

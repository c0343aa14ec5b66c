"""Describes the records whose `time` field could not be used. `check` and Health show them."""

from dataclasses import dataclass

from saga_monitor.discovery.histories import Examples
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import first_single
from saga_monitor.domain.times import TimeProblem
from saga_monitor.domain.values import to_json
from saga_monitor.wording import counted

_MAX_EXAMPLE_LENGTH = 80
_WHAT_THEY_HAVE = {
    TimeProblem.UNREADABLE: "with a time that cannot be read",
    TimeProblem.IMPLAUSIBLE: "with a time that is unset, or over a day ahead of Kafka's",
    TimeProblem.ABSENT: "with no time",
}


@dataclass(frozen=True)
class UnreadTimes:
    """The records of one topic that go by their Kafka time for one reason."""

    topic: str
    problem: TimeProblem
    count: int
    example: str
    """A field and its value as JSON, or only the missing field. It is empty where no such record is at hand."""

    @property
    def is_fault(self) -> bool:
        """Whether it needs mending. Many systems leave the time out of some records, or unset."""
        return self.problem == TimeProblem.UNREADABLE

    @property
    def gravity(self) -> int:
        """Sorts the gravest problem first."""
        return list(_WHAT_THEY_HAVE).index(self.problem)

    @property
    def description(self) -> str:
        return f"{counted(self.count, 'record')} {_WHAT_THEY_HAVE[self.problem]}"


def time_example(event: Event, examples: Examples) -> str:
    """Show how an event's record spells its time, or name the field that it lacks."""
    fields = event.definition.time
    for field in fields:
        value = first_single([field], event.record, event.value)
        if value is not None:
            if examples.hides(field.path):
                return f"{field.path}: {examples.value('', field.path)}"
            spelling = examples.masked(to_json(value))
            is_long = len(spelling) > _MAX_EXAMPLE_LENGTH
            return f"{field.path}: {spelling[:_MAX_EXAMPLE_LENGTH]}{'...' if is_long else ''}"
    return f"no field {' or '.join(field.path for field in fields)}"

"""Sagas and their events as JSON."""

from typing import Any, Self

from pydantic import Field

from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import iso
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.queries import stored_saga_object
from saga_monitor.services.sagas.timeline import TimelineEvent
from saga_monitor.store.models import Saga
from saga_monitor.web.schemas.base import ResponseSchema
from saga_monitor.web.schemas.records import RecordObject


class SagaObject(ResponseSchema):
    """Where a saga stands. The `replay` command and the live socket give the same object."""

    type: str
    id: str
    state: SagaState
    stuck: bool
    steps: dict[str, str]
    dead_letters: int = Field(description="How many of its dead letters are not closed.")
    findings: list[str]

    @classmethod
    def from_saga(cls, definitions: ActiveDefinitions, saga: Saga, **subclass_fields: Any) -> Self:
        return cls(**stored_saga_object(definitions, saga), **subclass_fields)


class SagaList(ResponseSchema):
    items: list[SagaObject]
    next: str | None


class SignalObject(ResponseSchema):
    """What a record says about a step, or about the whole saga if `step` is null."""

    step: str | None
    signal: str


class EventObject(RecordObject):
    """A record that belongs to a saga."""

    time: str
    step: str | None
    signal: str | None = Field(description="A step's or the saga's signal, `also` or `dead_letter`.")
    signals: list[SignalObject] = Field(description="All of the record's signals, since it may carry several.")
    error: str | None
    decoded: str | None = Field(description="A value in a binary format, as JSON text.")

    @classmethod
    def from_event(cls, event: TimelineEvent) -> Self:
        first_step, first_signal = event.signals[0] if event.signals else (None, None)
        return cls.from_record(
            event.record,
            time=iso(event.time),
            step=first_step,
            signal=first_signal,
            # Pydantic turns dicts into nested objects faster than they can be built one by one.
            signals=[{"step": step, "signal": signal} for step, signal in event.signals],
            error=event.error or None,
            decoded=event.decoded,
        )


class SagaDetail(SagaObject):
    """A saga with its events."""

    started_at: str
    last_progress_at: str
    events: list[EventObject]
    next: str | None = Field(description="With `limit`: the cursor of the following events.")

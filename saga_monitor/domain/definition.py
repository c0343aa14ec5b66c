"""Holds what a definition file says about one saga type. `docs/definitions.md` explains each key."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Final, Literal

from saga_monitor.domain.conditions import Condition as Condition  # Scripts import it from here.
from saga_monitor.domain.fields import Field
from saga_monitor.domain.times import MINUTE, Micros

Signal = Literal["started", "completed", "failed", "compensating", "compensated", "compensation_failed"]
FORWARD_SIGNALS: Final[tuple[Signal, ...]] = ("started", "completed", "failed")
COMPENSATION_SIGNALS: Final[tuple[Signal, ...]] = ("compensating", "compensated", "compensation_failed")
SIGNALS: Final[tuple[Signal, ...]] = FORWARD_SIGNALS + COMPENSATION_SIGNALS
DEFAULT_TIMEOUT = 5 * MINUTE

StageKind = Literal["step", "parallel", "one_of"]


def slot(step: str, signal: str) -> str:
    """Return the name under which a summary keeps one signal of one step. The saga's own have the step ''."""
    return f"{step}/{signal}"


SAGA_COMPLETED = slot("", "completed")
SAGA_FAILED = slot("", "failed")


@dataclass(frozen=True)
class ItemList:
    """Where a record lists the items that a step must wait for."""

    step: str
    field: Field


@dataclass(frozen=True)
class Match:
    """A description of some records on one topic, and of the fields to read from them.

    Two matches are equal when they pick the same records, whatever they then read from them.
    """

    topic: str
    where: frozenset[Condition] = frozenset()
    has: frozenset[Field] = frozenset()
    lacks: frozenset[Field] = frozenset()
    id: tuple[Field, ...] = ()
    error: Field | None = field(default=None, compare=False)
    result: Field | None = field(default=None, compare=False)
    alias: Field | None = field(default=None, compare=False)
    """Holds another id under which records of the same saga come."""
    lists: ItemList | None = None
    """Set on the matches of a step's `items`."""

    @property
    def tested_fields(self) -> set[Field]:
        return {condition.field for condition in self.where} | self.has | self.lacks


@dataclass(frozen=True, eq=False)
class Step:
    """One step of a saga, with the matches for each signal that it declares."""

    name: str
    signals: Mapping[Signal, tuple[Match, ...]]
    timeout: Micros = DEFAULT_TIMEOUT
    optional: bool = False
    consumers: tuple[str, ...] = ()
    """Its service's consumer groups. Empty where they are to be found from the cluster."""
    each: tuple[Field, ...] = ()
    """Where its records name their item. Empty for a step that runs once."""
    items: tuple[Match, ...] = ()
    """The records that list the items to wait for."""
    retriable: bool = False
    strict_compensation: bool = False
    since: Micros | None = None
    """With `until`, the period in which a saga must have started for this step to be required of it."""
    until: Micros | None = None
    renamed_from: tuple[str, ...] = ()
    owner: str = ""
    """With `runbook`, empty where the saga's applies. See `Definition.owner_of`."""
    runbook: str = ""
    objective: Micros | None = None
    """Its p95 duration should stay under this."""

    @property
    def is_dated(self) -> bool:
        return self.since is not None or self.until is not None

    @property
    def may_be_left_out(self) -> bool:
        """Whether some sagas go on without it."""
        return self.optional or self.is_dated

    def applies_to(self, started_at: Micros) -> bool:
        """Say whether it is a step of the sagas that started at this Kafka time."""
        return (self.since is None or started_at >= self.since) and (self.until is None or started_at < self.until)

    @cached_property
    def slots(self) -> dict[Signal, str]:
        return {signal: slot(self.name, signal) for signal in SIGNALS}

    @cached_property
    def undo_is_unanswered(self) -> bool:
        """Whether it declares `compensating` but not `compensated`, so that no reply confirms its compensation."""
        return "compensating" in self.signals and "compensated" not in self.signals


@dataclass(frozen=True, eq=False)
class Stage:
    """One entry of `steps`. A lone step is one branch; a parallel group has a branch for each step."""

    kind: StageKind
    branches: tuple[tuple[Step, ...], ...]

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        return tuple(step for branch in self.branches for step in branch)


@dataclass(frozen=True)
class AutoRetry:
    """When a topic's dead letters are retried without an operator."""

    attempts: int
    backoff: Micros
    errors: re.Pattern[str] | None = None


@dataclass(frozen=True)
class LetterSource:
    """A dead-letter topic: how its letters hold their originals, and how they are retried."""

    topic: str
    format: str
    error: Field | None = None
    added: tuple[Field, ...] = ()
    original_topic: Field | None = None
    original_value: Field | None = None
    retry_to: str | None = None
    auto_retry: AutoRetry | None = None
    idempotent: bool = False
    poison_topic: str | None = None
    original_key: Field | None = None
    original_headers: Field | None = None
    original_partition: Field | None = None
    original_offset: Field | None = None


@dataclass(frozen=True)
class TopicFormat:
    """How one topic's values are written, where that cannot be told from the bytes."""

    topic: str
    format: str
    schema: tuple[tuple[str, bytes], ...] = ()
    """The name and content of its schema file, then of those that it refers to."""
    message: str | None = None


@dataclass(frozen=True)
class AmountSource:
    """Where a saga's records hold its amount. It has either a `currency` field or a `fixed_currency`."""

    field: Field
    currency: Field | None = None
    fixed_currency: str = ""
    minor_units: bool = False
    """The number counts the currency's minor unit, such as cents."""


@dataclass(frozen=True, eq=False)
class Definition:
    """One saga type. It is compared and hashed by identity, which makes it a cheap key for caches."""

    name: str
    id: tuple[Field, ...]
    stages: tuple[Stage, ...]
    time: tuple[Field, ...] = ()
    search: tuple[Field, ...] = ()
    redact: tuple[Field, ...] = ()
    timeout: Micros = DEFAULT_TIMEOUT
    compensation_timeout: Micros = DEFAULT_TIMEOUT
    reverse_compensation: bool = False
    completed: tuple[Match, ...] = ()
    failed: tuple[Match, ...] = ()
    also: tuple[Match, ...] = ()
    dead_letters: tuple[LetterSource, ...] = ()
    formats: tuple[TopicFormat, ...] = ()
    reused_ids: bool = False
    deadline: Micros | None = None
    """How long after its first signal an open saga is stuck, whatever its progress."""
    renamed_from: tuple[str, ...] = ()
    former_topics: frozenset[str] = frozenset()
    """The topics that only other versions name. No file gives them. Its hidden fields are hidden there too."""
    owner: str = ""
    runbook: str = ""
    amount: AmountSource | None = None
    dimensions: tuple[Field, ...] = ()

    def owner_of(self, step: str) -> str:
        """Return the team that owns a step, which by default is the saga's owner, or ''."""
        return (self.steps[step].owner if step in self.steps else "") or self.owner

    def runbook_of(self, step: str) -> str:
        """Return the address of a step's runbook, which by default is the saga's, or ''."""
        return (self.steps[step].runbook if step in self.steps else "") or self.runbook

    @cached_property
    def attribute_fields(self) -> tuple[Field, ...]:
        """The fields of its amount, its currency and its dimensions."""
        of_amount = (self.amount.field, self.amount.currency) if self.amount else ()
        return (*filter(None, of_amount), *self.dimensions)

    @cached_property
    def shortest_timeout(self) -> Micros:
        return min(self.timeout, self.compensation_timeout, *(step.timeout for step in self.steps.values()))

    @cached_property
    def steps(self) -> dict[str, Step]:
        return {step.name: step for stage in self.stages for step in stage.steps}

    @cached_property
    def item_steps(self) -> dict[str, Step]:
        """The steps that run once for each item, by name."""
        return {name: step for name, step in self.steps.items() if step.each}

    @cached_property
    def step_renames(self) -> dict[str, str]:
        """The present name of each step that was renamed, by its former name."""
        return {former: name for name, step in self.steps.items() for former in step.renamed_from}

    @cached_property
    def retriable_completions(self) -> frozenset[str]:
        """The slots of the retriable steps' `completed`."""
        return frozenset(step.slots["completed"] for step in self.steps.values() if step.retriable)

    @cached_property
    def later_steps(self) -> dict[str, frozenset[str]]:
        """For each step, those that run only after it: the rest of its branch, and every later stage."""
        later: dict[str, frozenset[str]] = {}
        after_stage: frozenset[str] = frozenset()
        for stage in reversed(self.stages):
            for branch in stage.branches:
                for position, step in enumerate(branch, start=1):
                    later[step.name] = after_stage.union(other.name for other in branch[position:])
            after_stage = after_stage.union(step.name for step in stage.steps)
        return later

    @cached_property
    def opening_slots(self) -> frozenset[str]:
        """The signals with which a saga can begin: a first step's command or, where it has none, its outcome.

        Every branch of the first stage has a first step, and so does whatever follows an optional one.
        """
        slots: set[str] = set()
        for stage in self.stages:
            for branch in stage.branches:
                for step in branch:
                    signals: tuple[Signal, ...] = ("started",) if "started" in step.signals else ("completed", "failed")
                    slots.update(step.slots[signal] for signal in signals if signal in step.signals)
                    if not step.may_be_left_out:
                        break
            if not all(step.may_be_left_out for step in stage.steps):
                break
        return frozenset(slots)

    @cached_property
    def topics(self) -> frozenset[str]:
        signal_topics = {match.topic for _, _, match in self.matches()}
        return frozenset(signal_topics | {source.topic for source in self.dead_letters})

    @cached_property
    def renames(self) -> bool:
        """Whether a saga of this type can get a second id midway."""
        return any(match.alias for _, _, match in self.matches())

    def matches(self) -> Iterator[tuple[str, str, Match]]:
        """Yield every match with its step and signal. The saga's own, and `also`, have the step ''.

        A match of a step's `items` is no signal, and is yielded as `also`.
        """
        for step in self.steps.values():
            for signal, matches in step.signals.items():
                yield from ((step.name, signal, match) for match in matches)
            yield from (("", "also", match) for match in step.items)
        for key, matches in (("completed", self.completed), ("failed", self.failed), ("also", self.also)):
            yield from (("", key, match) for match in matches)

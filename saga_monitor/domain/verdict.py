"""Judges a saga's summary at a given time: its state, its deadline and its findings."""

from typing import Any

from msgspec import Struct

from saga_monitor.domain import findings
from saga_monitor.domain.arrivals import NO_ARRIVALS, Arrivals, as_arrived
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.findings import Findings
from saga_monitor.domain.item_signals import group_by_item, with_step_totals, without_listings
from saga_monitor.domain.items import ALL_ITEMS, ITEM_SEPARATOR, Items
from saga_monitor.domain.outages import NO_OUTAGES, Outages
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.saga_facts import ItemFacts, facts_of_items
from saga_monitor.domain.shape import OPEN_STATES, Shape, shape_of
from saga_monitor.domain.states import SagaState, StepStatus
from saga_monitor.domain.step_rules import Standing
from saga_monitor.domain.summary import Signals, Summary
from saga_monitor.domain.times import Micros

# Plain strings are compared faster than enum members, and this is looked up for every saga of every batch.
_OPEN_VALUES = frozenset(state.value for state in OPEN_STATES)


class Verdict(Struct, frozen=True, gc=False):
    """What a saga's summary amounts to at one moment."""

    state: str
    """A `SagaState`'s plain value."""
    stuck: bool
    shape: Shape
    signals: Signals
    """Under the plain slots of a step with `each` is what its items' signals amount to."""
    findings: Findings
    started_at: Micros
    progress_at: Micros
    deadline: Micros | None
    changes_after: Micros | None
    """The next time past which silence alone changes this verdict."""
    items: dict[str, dict[str, Standing]] | None = None
    """Where each item stands, by step and item. None for a saga type that has no step with `each`."""
    by_deadline: bool = False
    """Its `deadline` is the one that its type declares, which comes before its timeout."""
    waits_from: Micros = 0
    """When its timeout began to run: `progress_at`, or later where a record is known to have reached Kafka late."""
    deadline_from: Micros = 0
    """The same for its type's `deadline`, and `started_at`."""
    arrivals: Arrivals = NO_ARRIVALS

    def standings(self, step: str, items: Items = ()) -> list[Standing]:
        """Return where these items of a step stand. No items stand for all, or for the step where it has none."""
        known = self.items.get(step) if self.items else None
        if known:
            return [known[item] for item in items or known if item in known]
        standing = self.shape.standings.get(step)
        return [standing] if standing else []

    def awaited_items(self, step: str, *, undoing: bool) -> list[str]:
        """Name a step's items whose compensation, or else outcome, has not come. Those asked for come first."""
        known = (self.items or {}).get(step, {})
        if undoing:
            awaited = [item for item, standing in known.items() if self._is_owed(standing)]
        elif self.shape.rolling_back:
            awaited = [item for item, standing in known.items() if not standing.settled]
        else:
            awaited = [item for item, standing in known.items() if not standing.completed]
        asked = StepStatus.COMPENSATING if undoing else StepStatus.EXECUTING
        return sorted(awaited, key=lambda item: (known[item].status != asked, item))

    def _is_owed(self, standing: Standing) -> bool:
        return standing.owes and (self.shape.rolling_back or standing.status == StepStatus.COMPENSATING)


def judge(
    definition: Definition,
    summary: Summary,
    now: Micros,
    resolved_at: Micros | None = None,
    outages: Outages = NO_OUTAGES,
    arrivals: Arrivals = NO_ARRIVALS,
) -> Verdict | None:
    """Return the saga's verdict at `now`, or None while it has no signal and so does not exist yet.

    `resolved_at` is when an operator resolved it. Only a signal's first record counts as progress, so repeats do not
    put off the deadline. Time in Kafka's `outages` counts against no timeout or deadline, and nor does the time
    before the `arrivals` of late records.
    """
    signals, results = attribute_replies(definition, summary)
    progress = without_listings(signals) if definition.item_steps else signals
    if not progress:
        return None
    last_opened = 0 if definition.reused_ids else summary.last_opened
    reported = signals
    if definition.item_steps:
        by_item = group_by_item(definition, signals)
        item_facts = facts_of_items(definition, signals, summary.holds, by_item)
        shape = shape_of(definition, signals, summary.holds, item_facts)
        items = _item_standings(definition, shape, item_facts)
        signals = with_step_totals(definition, signals, by_item)
    else:
        shape = shape_of(definition, signals, summary.holds)
        items = None
    state = shape.state if resolved_at is None else SagaState.RESOLVED.value
    deadline_from, waits_from = started_at, progress_at = _start_and_progress(definition, progress)
    if arrivals:
        deadline_from, waits_from = _start_and_progress(definition, as_arrived(arrivals, progress))
    timed_out_at = outages.end_of_wait(waits_from, shape.timeout)
    deadline = timed_out_at if state in _OPEN_VALUES else None
    if deadline is not None and definition.deadline is not None:
        deadline = min(deadline, outages.end_of_wait(deadline_from, definition.deadline))
    stuck = deadline is not None and now > deadline
    changes_after = None if stuck else deadline

    saga_findings = findings.proven_findings(definition, shape, signals, results, resolved_at)
    if last_opened > started_at + definition.timeout and findings.id_was_reused(definition, reported, last_opened):
        saga_findings["id_reused"] = []
    suspected = findings.findings_after_timeout(shape) if shape.implied or shape.rolling_back else None
    if suspected:
        quiet_after = outages.end_of_wait(waits_from, definition.timeout)
        if now > quiet_after:
            saga_findings.update(suspected)
        elif changes_after is None or quiet_after < changes_after:
            changes_after = quiet_after
    by_deadline = deadline is not None and deadline < timed_out_at
    return Verdict(
        state,
        stuck,
        shape,
        signals,
        saga_findings,
        started_at,
        progress_at,
        deadline,
        changes_after,
        items,
        by_deadline,
        waits_from,
        deadline_from,
        arrivals,
    )


def _start_and_progress(definition: Definition, signals: Signals) -> tuple[Micros, Micros]:
    """Return the Kafka times of a saga's first signal and of its last progress."""
    first_seen = [seen.first_kafka for seen in signals.values()]
    progress_at = max(first_seen)
    if definition.retriable_completions:
        progress_at = max(progress_at, _last_redone(definition, signals))
    return min(first_seen), progress_at


def _item_standings(definition: Definition, shape: Shape, item_facts: ItemFacts) -> dict[str, dict[str, Standing]]:
    items: dict[str, dict[str, Standing]] = {}
    for step in definition.item_steps:
        standings = shape.item_standings[step]
        facts = item_facts.get(step, {})
        items[step] = {item: standings[facts[item]] for item in sorted(facts) if item != ALL_ITEMS}
    return items


def _last_redone(definition: Definition, signals: Signals) -> Micros:
    """Return when a retriable step last completed. That is progress each time, while its failures are not."""
    completions = definition.retriable_completions
    times = (seen.last_kafka for name, seen in signals.items() if name.partition(ITEM_SEPARATOR)[0] in completions)
    return max(times, default=0)


def saga_object(saga_type: str, saga_id: str, verdict: Verdict, dead_letters: int) -> dict[str, Any]:
    """Return a saga as `replay`, the API and the live socket give it. It holds only plain JSON types."""
    saga: dict[str, Any] = {
        "type": saga_type,
        "id": saga_id,
        "state": verdict.state,
        "stuck": verdict.stuck,
        "steps": verdict.shape.steps,
        "dead_letters": dead_letters,
        "findings": sorted(verdict.findings),
    }
    if verdict.items is not None:
        saga["items"] = {
            step: {item: standing.status for item, standing in items.items()} for step, items in verdict.items.items()
        }
    return saga

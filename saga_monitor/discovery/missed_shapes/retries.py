"""Finds steps that the services try again after a failure, in a definition that takes that failure for final."""

from collections.abc import Iterator, Sequence

from saga_monitor.discovery.histories import Examples, History, gives, opens_saga
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.step_options import MIN_OVERCOME
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import COMPENSATION_SIGNALS, Definition, Step
from saga_monitor.domain.event import Event
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.items import items_of, overlap
from saga_monitor.wording import counted


def undeclared_retries(catalog: Catalog, definition: Definition, histories: Sequence[History]) -> Iterator[Remark]:
    """Report each step without `retriable` whose failures are mostly overcome, and never lead to a rollback."""
    for step in definition.steps.values():
        if step.retriable or "failed" not in step.signals:
            continue
        failing = [history for history in histories if _events(history, step, "failed") and not _was_helped(history)]
        failing = [history for history in failing if not _begins_again(history, step)]
        overcome = [history for history in failing if _overcame(history, step)]
        lasting = [history for history in failing if not _overcame(history, step)]
        if len(overcome) < max(MIN_OVERCOME, len(lasting)):
            continue
        # A success that comes after the rollback began is a late one, and no retry.
        too_late = (history for history in overcome if not _failed_elsewhere(history, step))
        if any(_rolls_back(history, step) for history in (*lasting, *too_late)):
            continue
        example = overcome[0]
        observation = (
            f"Step {step.name} fails and then completes, in {len(overcome):,} of the {counted(len(failing), 'saga')} "
            f"where it fails, and no rollback follows its failure. For example, "
            f"{Examples.of(catalog, example).value(example.saga_id)}."
        )
        advice = (
            "If the services try it again, add `retriable: true` to the step, or a saga that is between two attempts "
            "shows as failed or rolling back."
        )
        yield Remark(definition.name, observation, advice, "retriable", step.name)


def _events(history: History, step: Step, signal: str) -> list[Event]:
    return [event for event in history.events if gives(event, step.name, signal)]


def _was_helped(history: History) -> bool:
    """Tell whether a second attempt may be an operator's: the saga has a dead letter, or the monitor sent a record."""
    headers = (name for event in history.events for name, _ in event.record.headers)
    return history.has_letter or ACTION_HEADER in headers


def _begins_again(history: History, step: Step) -> bool:
    """Tell whether an earlier step opens the saga anew after the failure, which makes a success another run's."""
    failed_at = _events(history, step, "failed")[0].record.time
    later = (event for event in history.events if event.record.time > failed_at)
    return any(opens_saga(event) and not gives(event, step.name, *step.signals) for event in later)


def _overcame(history: History, step: Step) -> bool:
    """Tell whether a success followed the step's last failure, for each item that failed."""
    last_failures = {items_of(step.each, event): event for event in _events(history, step, "failed")}
    successes = [(items_of(step.each, event), event) for event in _events(history, step, "completed")]
    return all(
        any(overlap(items, done) and _follows(success, failure) for done, success in successes)
        for items, failure in last_failures.items()
    )


def _follows(success: Event, failure: Event) -> bool:
    """Go by time, and of equal times by offset. Between partitions, nothing is tried again after a success."""
    later, earlier = success.record, failure.record
    if later.time != earlier.time:
        return later.time > earlier.time
    return (later.topic, later.partition) != (earlier.topic, earlier.partition) or later.offset > earlier.offset


def _failed_elsewhere(history: History, step: Step) -> bool:
    routes = (route for event in history.events for route in event.routes)
    return any(route.signal == "failed" and route.steps and step.name not in route.steps for route in routes)


def _rolls_back(history: History, step: Step) -> bool:
    """Tell whether the saga ends as failed or undoes another step. This one may be undone between its attempts."""
    return any(
        (route.signal == "failed" and not route.steps)
        or (route.signal in COMPENSATION_SIGNALS and step.name not in route.steps)
        for event in history.events
        for route in event.routes
    )

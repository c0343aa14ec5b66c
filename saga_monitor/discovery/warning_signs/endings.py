"""Finds old sagas that never end, where the definition is a likelier cause than a fault in the services."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from saga_monitor.discovery.coverage import Coverage, JudgedSaga
from saga_monitor.discovery.histories import Examples, opens_saga
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.stats import MAJORITY, fraction, group_by
from saga_monitor.domain.definition import SAGA_COMPLETED, SAGA_FAILED, Definition
from saga_monitor.domain.routes import Route
from saga_monitor.domain.times import HOUR, Micros
from saga_monitor.wording import counted

# Fewer sagas than this, or a smaller share, may well have met with the same accident.
_MIN_SAGAS = 3
_MIN_SHARE = 0.02
# Faults strike at many points. So many sagas at one point, though others got past it, are a branch that is left out.
_MANY_AT_ONE_POINT = 0.3
# A short sample does not span a timeout, so a saga is also old after this many times the longest usual wait.
_USUAL_WAITS = 3
_USUAL_PERCENTILE = 99
# A longer timeout was chosen for a slow step, whose wait a sample may not show at all.
_LONGEST_DEFAULT_TIMEOUT = HOUR
_MAX_REMARKS = 3


def sagas_that_never_end(coverage: Coverage, definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report the points at which old sagas wait for good, and the sagas that have no beginning."""
    headless = _without_beginning(sagas)
    if len(headless) > max(_MIN_SAGAS, _MANY_AT_ONE_POINT * len(sagas)):
        yield _headless_remark(coverage, definition, headless, len(sagas))
        return
    old = _old_and_unexplained(coverage, sagas)
    are_most = len(old) > MAJORITY * len(sagas)
    ended_signals = {_signals_seen(definition, saga) for saga in sagas if saga.has_ended}
    by_wait = group_by(old, lambda saga: _awaited(definition, saga))
    in_ended = {route for saga in sagas if saga.has_ended for event in saga.history.events for route in event.routes}
    remarks = []
    for waiting in sorted(by_wait.values(), key=len, reverse=True):
        by_signals = group_by(waiting, lambda saga: _signals_seen(definition, saga))
        dead_ends = [
            saga
            for signals, alike in by_signals.items()
            if not any(signals <= ended for ended in ended_signals)
            for saga in alike
        ]
        dead_ends += [saga for saga in waiting if _ends_with_also(saga) and in_ended.isdisjoint(_last_routes(saga))]
        ignored = _ignored_topics(coverage, waiting)
        are_many = are_most or len(waiting) >= _MANY_AT_ONE_POINT * len(sagas)
        suspects = waiting if are_many else [*dict.fromkeys([*dead_ends, *ignored])]
        if len(suspects) >= max(_MIN_SAGAS, _MIN_SHARE * len(sagas)):
            is_dead_end = set(suspects) <= set(dead_ends)
            remarks.append(_waiting_remark(coverage, definition, suspects, len(sagas), ignored, is_dead_end))
    yield from remarks[:_MAX_REMARKS]


def _without_beginning(sagas: list[JudgedSaga]) -> list[JudgedSaga]:
    """Return the sagas with no signal of a first step, less those that may have begun before the sample did."""
    begun = {saga for saga in sagas if any(map(opens_saga, saga.history.events))}
    first_beginning = min((saga.history.first_time for saga in begun), default=0)
    longest = max((saga.history.last_time - saga.history.first_time for saga in begun), default=0)
    # In a sample of one burst every saga is near the start. There it takes most of them to show anything.
    headless = [saga for saga in sagas if saga not in begun]
    late = [saga for saga in headless if saga.history.first_time > first_beginning + longest]
    return headless if len(late) > MAJORITY * len(headless) else late


def _old_and_unexplained(coverage: Coverage, sagas: list[JudgedSaga]) -> list[JudgedSaga]:
    """Return the stuck sagas that had been silent for long when the sample ended, and whose records do not say why."""
    waits = sorted(
        later.record.time - earlier.record.time for saga in sagas for earlier, later in pairwise(saga.history.events)
    )
    usual_wait = waits[len(waits) * _USUAL_PERCENTILE // 100] if waits else 0
    ended = [saga for saga in sagas if saga.has_ended]
    latest_ended_start = max((saga.history.first_time for saga in ended), default=None)
    none_completes = not any(saga.is_completed for saga in ended)

    def is_old(saga: JudgedSaga) -> bool:
        silence = coverage.last_time - saga.history.last_time
        timeout: Micros = saga.verdict.shape.timeout
        if silence > timeout or timeout > _LONGEST_DEFAULT_TIMEOUT:
            return silence > timeout
        was_overtaken = latest_ended_start is not None and latest_ended_start >= saga.history.first_time
        return none_completes or (was_overtaken and silence > _USUAL_WAITS * usual_wait)

    def is_explained(saga: JudgedSaga) -> bool:
        return saga.history.has_letter or "compensation_failed" in saga.verdict.findings

    return [saga for saga in sagas if saga.verdict.stuck and is_old(saga) and not is_explained(saga)]


def _signals_seen(definition: Definition, saga: JudgedSaga) -> frozenset[str]:
    slots = [SAGA_COMPLETED, SAGA_FAILED, *(slot for step in definition.steps.values() for slot in step.slots.values())]
    return frozenset(slot for slot in slots if slot in saga.verdict.signals)


def _ignored_topics(coverage: Coverage, sagas: list[JudgedSaga]) -> dict[JudgedSaga, str]:
    """Return, for each saga that has one, the topic of a later record with its id that nothing matches."""
    return {
        saga: record.topic
        for saga in sagas
        for record in coverage.unmatched_by_saga_id.get(saga.history.saga_id, ())
        if record.raw.time >= saga.history.last_time
    }


def _waiting_remark(
    coverage: Coverage,
    definition: Definition,
    waiting: list[JudgedSaga],
    total: int,
    ignored: dict[JudgedSaga, str],
    is_dead_end: bool,
) -> Remark:
    [(last_topic, _)] = Counter(saga.history.events[-1].record.topic for saga in waiting).most_common(1)
    example = next(saga for saga in waiting if saga.history.events[-1].record.topic == last_topic)
    step, key, awaited, advice = _awaited(definition, example)
    observation = (
        f"{len(waiting):,} of {counted(total, 'saga')} are old and never end: they wait for {awaited}"
        f"{', and no saga that got there ever ended' if is_dead_end else ''}. For example, "
        f"{Examples.of(coverage.catalog, example.history).value(example.history.saga_id)}, whose last record is on "
        f"{last_topic}."
    )
    later_topics = Counter(ignored[saga] for saga in waiting if saga in ignored)
    if later_topics:
        [(topic, _)] = later_topics.most_common(1)
        advice = f"Later records on {topic} hold their ids, and nothing matches those. {advice}"
    elif fraction(_ends_with_also(saga) for saga in waiting) > MAJORITY:
        step, key = "", "also"
        advice = "That last record is under `also`, where it changes nothing. It may be the ending, or what they await."
    return Remark(definition.name, observation, f"{advice} Otherwise the services really leave them so.", key, step)


def _last_routes(saga: JudgedSaga) -> tuple[Route, ...]:
    return saga.history.events[-1].routes


def _ends_with_also(saga: JudgedSaga) -> bool:
    routes = _last_routes(saga)
    return bool(routes) and all(route.signal == "also" and not route.match.lists for route in routes)


def _awaited(definition: Definition, saga: JudgedSaga) -> tuple[str, str, str, str]:
    """Return the step and the key that a saga waits for, that in words, and what to check."""
    shape = saga.verdict.shape
    if not shape.waiting and shape.rolling_back:
        advice = "If only some failures are followed by that record, it is a step's compensation and no ending."
        return "", "failed", "the saga's own `failed` record", advice
    if not shape.waiting:
        advice = "Check that it matches every way in which a saga ends well."
        return "", "completed", "the saga's own `completed` record", advice
    step = definition.steps[shape.waiting[0]]
    if step.name in shape.owed:
        key = "compensating" if step.undo_is_unanswered else "compensated"
        advice = "Check that this record undoes this step, and that every rollback sends it."
        return step.name, key, f"the compensation of step {step.name}", advice
    key = "completed" if "completed" in step.signals else "started"
    advice = "Check its `completed` and `failed`, and whether it is `optional` or one branch of a `one_of`."
    return step.name, key, f"step {step.name}", advice


def _headless_remark(coverage: Coverage, definition: Definition, headless: list[JudgedSaga], total: int) -> Remark:
    first_step = definition.stages[0].steps[0]
    example = headless[len(headless) // 2].history
    observation = (
        f"{len(headless):,} of {counted(total, 'saga')} have no record of their first step, {first_step.name}. "
        f"For example, {Examples.of(coverage.catalog, example).value(example.saga_id)}, which begins on "
        f"{example.events[0].record.topic}."
    )
    if len(headless) == total:
        key = "started" if "started" in first_step.signals else "completed"
        return Remark(definition.name, observation, "Check that step's match.", key, first_step.name)
    advice = "Check that `id` reads the same id on every topic, and that the first step matches every beginning."
    return Remark(definition.name, observation, advice, "id")

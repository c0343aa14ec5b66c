"""Finds an order of steps, an ending or a timeout that most sagas do not keep to."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise, product

from saga_monitor.discovery.coverage import JudgedSaga
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.stats import MAJORITY
from saga_monitor.domain.definition import FORWARD_SIGNALS, SAGA_COMPLETED, Definition, Step
from saga_monitor.domain.times import Micros, describe_span
from saga_monitor.wording import counted

# Fewer sagas than this may all have met with the same wrong clock or slow minute.
_MIN_SAGAS = 5


def early_ending(definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report a saga's own `completed` that usually comes before one of its steps has begun."""
    ended = [saga for saga in sagas if SAGA_COMPLETED in saga.verdict.signals]
    later_steps = Counter(
        step.name
        for saga in ended
        for step in definition.steps.values()
        if not step.optional and _is_before(_time_of(saga, SAGA_COMPLETED), _beginning(saga, step))
    )
    for step, count in later_steps.most_common(1):
        if _is_the_rule(count, len(ended)):
            observation = f"In {count:,} of {counted(len(ended), 'saga')}, `completed` comes before step {step} begins."
            advice = "A saga that hangs at that step will look completed. Match the record that really comes last."
            yield Remark(definition.name, observation, advice, "completed")


def steps_out_of_order(definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report a step that usually begins before the one that the definition puts before it."""
    for earlier_stage, later_stage in pairwise(definition.stages):
        for earlier, later in product(earlier_stage.steps, later_stage.steps):
            pairs = [(_beginning(saga, earlier), _beginning(saga, later)) for saga in sagas]
            with_both = [(first, second) for first, second in pairs if first and second]
            reversed_count = sum(_is_before(second, first) for first, second in with_both)
            if _is_the_rule(reversed_count, len(with_both)):
                observation = (
                    f"In {reversed_count:,} of {counted(len(with_both), 'saga')} that have both, step {later.name} "
                    f"begins before step {earlier.name}."
                )
                advice = "A step counts as completed once a later one begins. Swap them, or make them `parallel`."
                yield Remark(definition.name, observation, advice, "name", later.name)
                break


def short_timeouts(definition: Definition, sagas: list[JudgedSaga]) -> Iterator[Remark]:
    """Report a step that most completed sagas waited for past every timeout that could apply."""
    waits: dict[str, list[Micros]] = defaultdict(list)
    step_of = {step.slots[signal]: step.name for step in definition.steps.values() for signal in FORWARD_SIGNALS}
    for saga in sagas:
        if saga.is_completed:
            seen = sorted((times.first_kafka, slot) for slot, times in saga.verdict.signals.items() if slot in step_of)
            longest: dict[str, Micros] = defaultdict(int)
            for (earlier, _), (later, slot) in pairwise(seen):
                longest[step_of[slot]] = max(longest[step_of[slot]], later - earlier)
            for name, wait in longest.items():
                waits[name].append(wait)
    for previous, step in pairwise([None, *definition.steps.values()]):
        # A step with no `completed` is waited for until the next one begins.
        awaited = previous if previous and "completed" not in previous.signals else step
        if step is None or awaited is None or step.each or step.optional:
            continue
        timeout = max(awaited.timeout, step.timeout)
        late = sorted(wait for wait in waits[step.name] if wait > timeout)
        if _is_the_rule(len(late), len(waits[step.name])):
            observation = (
                f"{len(late):,} of {counted(len(waits[step.name]), 'completed saga')} waited longer for step "
                f"{step.name} than its timeout of {describe_span(timeout)}, typically "
                f"{describe_span(late[len(late) // 2])}."
            )
            yield Remark(
                definition.name, observation, "Each would be flagged as stuck. Raise `timeout`.", "timeout", step.name
            )


def _is_the_rule(count: int, total: int) -> bool:
    return count >= _MIN_SAGAS and count > MAJORITY * total


def _beginning(saga: JudgedSaga, step: Step) -> tuple[Micros, Micros] | None:
    return min(filter(None, (_time_of(saga, step.slots[signal]) for signal in FORWARD_SIGNALS)), default=None)


def _time_of(saga: JudgedSaga, slot: str) -> tuple[Micros, Micros] | None:
    """Return when a signal was first seen, by its record's own time and by Kafka's."""
    times = saga.verdict.signals.get(slot)
    return (times.first, times.first_kafka) if times else None


def _is_before(one: tuple[Micros, Micros] | None, other: tuple[Micros, Micros] | None) -> bool:
    """Tell whether both clocks agree on the order, since one service's clock may be wrong."""
    return one is not None and other is not None and one[0] < other[0] and one[1] < other[1]

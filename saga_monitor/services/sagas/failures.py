"""Counts the rollbacks within a range of time: by the step that each is put down to, by reason, and by error."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from django.db.models import Count, Max, Min

from saga_monitor.domain.blame import FailureKind
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import Micros
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.services.sagas.statistics import Window, rollups_in, sum_by
from saga_monitor.store.metrics import FAILURE_KINDS, FAILURES
from saga_monitor.store.models import Saga

# A longer tail of errors is for the list's summary.
_ERRORS_PER_STEP = 3
# No rollup has the errors, so they are read from the rows of the latest rollbacks. This many take some milliseconds.
_MAX_ROLLBACKS_READ = 10_000
# The commonest errors change slowly.
_CACHE_LIFETIME_FACTOR = 200
_STATES_OF_ROLLBACKS = (SagaState.COMPENSATING, SagaState.FAILED, SagaState.RESOLVED)


@dataclass
class StepFailures:
    """The sagas that started within a window, and whose rollback is put down to one step. It may still go on."""

    step: str
    slots: list[int]
    kinds: Counter[FailureKind] = field(default_factory=Counter)

    @property
    def count(self) -> int:
        return sum(self.slots)


@dataclass(frozen=True)
class CommonError:
    """One group of errors at one step."""

    group: str
    text: str
    """The error itself where all in the group are equal, and otherwise `group`."""
    count: int


@dataclass(frozen=True)
class CommonErrors:
    """The commonest errors of each step, among the rollbacks of the sagas that started from `since` on."""

    since: Micros
    by_step: dict[str, list[CommonError]]
    sagas_read: int = 0


def failures_by_type(span: Window) -> defaultdict[str, list[StepFailures]]:
    """Return the steps of each saga type that had failures within the window, the one with most first."""
    steps: dict[tuple[str, str], StepFailures] = {}
    rollups = rollups_in(span, FAILURES)
    for saga_type, step, kind, slot, count in sum_by(rollups, "saga_type", "label", "bucket", "slot"):
        if count:
            failures = steps.setdefault((saga_type, step), StepFailures(step, [0] * span.slots))
            failures.slots[slot] += count
            failures.kinds[FailureKind(FAILURE_KINDS[kind])] += count
    by_type: defaultdict[str, list[StepFailures]] = defaultdict(list)
    for (saga_type, _), failures in sorted(steps.items(), key=lambda item: (-item[1].count, item[0])):
        by_type[saga_type].append(failures)
    return by_type


def common_errors(span: Window, saga_type: str, failures: list[StepFailures]) -> CommonErrors:
    """Group the errors of a type's `failures`. Where those are very many, only the latest slots are read."""
    if not failures:
        return CommonErrors(span.start, {})
    return _errors_since(saga_type, span.start_of(_first_slot_to_read(span, failures)))


def _first_slot_to_read(span: Window, failures: list[StepFailures]) -> int:
    """Go back from the latest slot with a failure, for as long as the rollbacks are few enough to read."""
    taken = 0
    for slot in reversed(range(span.slots)):
        in_slot = sum(step.slots[slot] for step in failures)
        if taken and in_slot and taken + in_slot > _MAX_ROLLBACKS_READ:
            return slot + 1
        taken += in_slot
    return 0


@cache_large_results(_CACHE_LIFETIME_FACTOR, size=lambda errors: errors.sagas_read)
def _errors_since(saga_type: str, since: Micros) -> CommonErrors:
    # With the states, an index leads straight to the rollbacks.
    rollbacks = Saga.objects.filter(
        type=saga_type, state__in=_STATES_OF_ROLLBACKS, started_at__gte=since, failed_step__isnull=False
    )
    groups = rollbacks.values_list("failed_step", "error_group").annotate(Min("error"), Max("error"), sagas=Count("*"))
    by_step: dict[str, list[CommonError]] = defaultdict(list)
    sagas_read = 0
    for step, group, lowest, highest, sagas in groups.order_by("-sagas", "error_group"):
        sagas_read += sagas
        if group and len(by_step[step]) < _ERRORS_PER_STEP:
            by_step[step].append(CommonError(group, lowest if lowest == highest else group, sagas))
    return CommonErrors(since, dict(by_step), sagas_read)

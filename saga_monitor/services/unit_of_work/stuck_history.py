"""Keeps the periods in which each saga was stuck."""

from saga_monitor.domain.stuck_periods import Period, stuck_periods
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store import stuck_period_rows


class StuckHistory:
    """Collects the sagas whose periods one unit of work changes."""

    def __init__(self, definitions: ActiveDefinitions) -> None:
        self._definitions = definitions
        self._changed: dict[tuple[int, str], list[Period]] = {}

    def update(self, saga: LoadedSaga, verdict: Verdict | None) -> None:
        """Work out a saga's periods again, and note them if they differ from those that it had."""
        row = saga.row
        earlier = saga.bookkeeping.stuck_periods
        periods = []
        if verdict:
            periods = stuck_periods(saga.definition, saga.summary, verdict, row.resolved_at, saga.outages)
            if (periods or earlier) and row.definition_version > (saga.bookkeeping.first_version or 1):
                periods = self._keep_the_past(saga, earlier, periods)
                # A version that no longer reads a saga's first records moves its start, and lists go by that.
                periods = [period for period in periods if period.began >= verdict.started_at]
        if periods != earlier:
            saga.bookkeeping.stuck_periods = self._changed[row.id, row.type] = periods

    def _keep_the_past(self, saga: LoadedSaga, earlier: list[Period], periods: list[Period]) -> list[Period]:
        """Leave as they were the periods that ended before the latest change of definition.

        A longer timeout must not erase an incident, nor a shorter one invent it.
        """
        changed_at = self._definitions.types[saga.row.type].applied_at
        past = [period for period in earlier if period.ended is not None and period.ended <= changed_at]
        return past + [period for period in periods if period.ended is None or period.ended > changed_at]

    def save(self) -> None:
        stuck_period_rows.replace(self._changed)

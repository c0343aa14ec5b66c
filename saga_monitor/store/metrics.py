"""Counters, gauges and rollups: gathered during a transaction, and added to the store at its end."""

from collections import defaultdict
from collections.abc import Collection
from operator import attrgetter

from saga_monitor.domain.durations import fine_bucket, histogram_bucket
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import DAY, HOUR, MILLISECOND, MINUTE, Micros
from saga_monitor.store import sql
from saga_monitor.store.models import Rollup, StoredCounter
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.saga_rows import SagaRow

# Tallies, with the meaning of their subject, label and detail.
RECORDS = "records"  # topic, outcome
GAPS = "gaps"  # topic
SAGAS = "sagas"  # saga type, one of started, completed, failed and compensating
FINDINGS = "findings"  # saga type, finding
SAGA_DURATION = "saga_duration"  # saga type, outcome, a histogram bucket or SUM
STEP_DURATION = "step_duration"  # saga type, step, a histogram bucket or SUM
SEND_FAILURES = "send_failures"
# These two count the stored sagas as they stand now, so they also fall. A stuck saga is in both.
SAGAS_BY_STATE = "standing"  # saga type, state, `Saga.at_steps`
STUCK = "stuck"  # saga type, state, `Saga.at_steps`
WAITING_LETTERS = "waiting_letters"  # saga type, group: the letters that are not closed. It falls too
SUM = "sum_ms"

# Rollups have the series SAGA_DURATION and STEP_DURATION, in fine buckets by the time of the end, and:
COHORT = "cohort"  # the stored sagas that started in that period, with their present state as the label
MINUTES_KEPT = 2 * DAY

_TALLY_KEY = ("name", "subject", "label", "detail")
_place_of = attrgetter("state", "at_steps", "stuck", "started_at")

CounterKey = tuple[str, str, str, str]


class MetricDeltas:
    def __init__(self, now: Micros) -> None:
        self._oldest_minute = now - MINUTES_KEPT
        self._tallies: dict[CounterKey, int] = defaultdict(int)
        self._minutes: dict[tuple[str, int, str, str, int], int] = defaultdict(int)

    def count(self, name: str, subject: str = "", label: str = "", amount: int = 1) -> None:
        self._tallies[name, subject, label, ""] += amount

    def place(self, row: SagaRow, amount: int) -> None:
        """Add a saga to the figures of where it stands or, with -1, take it out of them."""
        if row.state != NO_SIGNAL:
            self._tallies[SAGAS_BY_STATE, row.type, row.state, row.at_steps] += amount
            if row.stuck:
                self._tallies[STUCK, row.type, row.state, row.at_steps] += amount
            self._minutes[COHORT, row.started_at // MINUTE, row.type, row.state, 0] += amount

    def move(self, was: SagaRow, row: SagaRow) -> None:
        if _place_of(was) != _place_of(row):
            self.place(was, -1)
            self.place(row, 1)

    def place_letter(self, saga_type: str, group: str, status: str, amount: int) -> None:
        if status in WAITING_STATUSES:
            self.count(WAITING_LETTERS, saga_type, group, amount)

    def observe(self, name: str, saga_type: str, label: str, began: Micros, ended: Micros) -> None:
        span = ended - began
        self._tallies[name, saga_type, label, str(histogram_bucket(span))] += 1
        self._tallies[name, saga_type, label, SUM] += round(span / MILLISECOND)
        self._minutes[name, ended // MINUTE, saga_type, label, fine_bucket(span)] += 1

    def save(self) -> None:
        """Call it last: every writer shares these rows, and holds them from here to its commit."""
        rollups: dict[tuple[int, str, int, str, str, int], int] = defaultdict(int)
        for (series, minute, saga_type, label, bucket), amount in self._minutes.items():
            start = minute * MINUTE
            rollups[HOUR, series, start - start % HOUR, saga_type, label, bucket] += amount
            if start >= self._oldest_minute:
                rollups[MINUTE, series, start, saga_type, label, bucket] += amount
        sql.add(Rollup, ("grain", "series", "start", "saga_type", "label", "bucket"), rollups.items())
        sql.add(StoredCounter, _TALLY_KEY, self._tallies.items())


def read_counters(names: Collection[str] | None = None) -> dict[CounterKey, int]:
    """By default all but the letters' groups, which may be many."""
    where, value = ("name <> ?", WAITING_LETTERS) if names is None else (sql.among(StoredCounter, "name"), list(names))
    return {row[:4]: row[4] for row in sql.select(StoredCounter, (*_TALLY_KEY, "value"), where, value)}

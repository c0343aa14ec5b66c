"""Collects changes to counters, gauges and rollups during a transaction, and stores them at its end."""

from collections import defaultdict
from collections.abc import Collection
from operator import attrgetter
from typing import Any

from django.db.models import QuerySet, Sum

from saga_monitor.domain.blame import FailureKind
from saga_monitor.domain.durations import fine_bucket, histogram_bucket
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.times import DAY, HOUR, MILLISECOND, MINUTE, Micros
from saga_monitor.store import sql
from saga_monitor.store.amount_parts import parts_of
from saga_monitor.store.models import Rollup, StoredCounter
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.saga_rows import SagaRow

# The names of the counters, with the meaning of their subject, label and detail.
RECORDS = "records"  # topic, outcome
GAPS = "gaps"  # topic
UNREAD_TIMES = "unread_times"  # topic, a `TimeProblem`: matched records whose `time` field could not be used
SAGAS = "sagas"  # saga type, one of started, completed, failed and compensating
FINDINGS = "findings"  # saga type, finding
SAGA_DURATION = "saga_duration"  # saga type, outcome, a histogram bucket or SUM
STEP_DURATION = "step_duration"  # saga type, step, a histogram bucket or SUM
STEP_FAILURES = "step_failures"  # saga type, the step that a rollback is put down to
SLOW_STEPS = "slow_steps"  # saga type, step: those of its STEP_DURATION that were over its objective
RESOLVED = "resolved"  # saga type, a `Resolution`
SEND_FAILURES = "send_failures"
UNMATCHED_DISCARDED = "unmatched_discarded"  # topic: the unmatched records that were not stored whole, or removed early
# These are gauges: they count what is stored now, so they also fall. A stuck saga is in both of the first two.
SAGAS_BY_STATE = "standing"  # saga type, state, `Saga.at_steps`
STUCK = "stuck"  # saga type, state, `Saga.at_steps`
WAITING_LETTERS = "waiting_letters"  # saga type, group: the letters that are not closed
UNMATCHED_STORED = "unmatched_stored"  # topic, ROWS or BYTES
# The detail of these two gauges is a currency, a space and the index of one of the `amount_parts`.
STUCK_AMOUNT = "stuck_amount"  # saga type; state, a space and `Saga.at_steps`
AT_RISK = "at_risk"  # saga type, HAS_LETTER or '': the sagas that are stuck or have a letter that is not closed
HAS_LETTER = "letter"
SUM = "sum_ms"
ROWS = "rows"
BYTES = "bytes"

# The series of the rollups. SAGA_DURATION and STEP_DURATION are in fine buckets, by the time of the end.
# These three are of the stored sagas that started in that period:
COHORT = "cohort"  # by `cohort_label`
AMOUNTS = "amounts"  # by `cohort_label`, a space and the currency. The bucket is the index of one of the `amount_parts`
FAILURES = "failures"  # by `Saga.failed_step`. The bucket is an index into FAILURE_KINDS
SERIES = (SAGA_DURATION, STEP_DURATION, COHORT, AMOUNTS, FAILURES)
FAILURE_KINDS: tuple[str, ...] = tuple(FailureKind)
MINUTES_KEPT = 2 * DAY
"""How long rollups by the minute are kept. Older periods have only rollups by the hour."""

_COUNTER_KEY = ("name", "subject", "label", "detail")
_ROLLUP_KEY = ("grain", "series", "start", "saga_type", "label", "bucket")
_BY_STEP = (STEP_DURATION, STEP_FAILURES, SLOW_STEPS)
_GAUGES = (SAGAS_BY_STATE, STUCK, WAITING_LETTERS, STUCK_AMOUNT, AT_RISK)
_BY_SAGA_TYPE = (SAGAS, FINDINGS, SAGA_DURATION, RESOLVED, *_BY_STEP, *_GAUGES)
_gauge_fields = attrgetter(
    "state",
    "at_steps",
    "stuck",
    "started_at",
    "outcome",
    "dead_letters",
    "amount",
    "currency",
    "failed_step",
    "failure_kind",
)

CounterKey = tuple[str, str, str, str]
"""A counter's name, subject, label and detail."""


def cohort_label(state: str, outcome: str | None) -> str:
    """Label a saga in its cohort: by its state, and with its `outcome` if it has one, as in `resolved/completed`."""
    return f"{state}/{outcome}" if outcome else state


def outcome_in(label: str) -> str:
    """Return the outcome in a `cohort_label`, or else its state."""
    return label.rpartition("/")[2]


class MetricDeltas:
    """Holds the amounts that one transaction adds to the counters and rollups."""

    def __init__(self, now: Micros) -> None:
        self._oldest_minute = now - MINUTES_KEPT
        self._counters: dict[CounterKey, int] = defaultdict(int)
        self._rollups_by_minute: dict[tuple[str, int, str, str, int], int] = defaultdict(int)

    def count(self, name: str, subject: str = "", label: str = "", amount: int = 1) -> None:
        """Add to a counter."""
        self._counters[name, subject, label, ""] += amount

    def adjust_saga_gauges(self, row: SagaRow, amount: int) -> None:
        """Add a saga to the gauges and the cohort of its present state or, with -1, take it out of them."""
        if row.state == NO_SIGNAL:
            return
        self._counters[SAGAS_BY_STATE, row.type, row.state, row.at_steps] += amount
        if row.stuck:
            self._counters[STUCK, row.type, row.state, row.at_steps] += amount
        minute = row.started_at // MINUTE
        label = cohort_label(row.state, row.outcome)
        self._rollups_by_minute[COHORT, minute, row.type, label, 0] += amount
        if row.failed_step:
            kind = FAILURE_KINDS.index(row.failure_kind or "")
            self._rollups_by_minute[FAILURES, minute, row.type, row.failed_step, kind] += amount
        if row.amount:
            self._adjust_money(row, f"{label} {row.currency}", amount)

    def _adjust_money(self, row: SagaRow, label: str, sign: int) -> None:
        for index, part in parts_of(row.amount):
            self._rollups_by_minute[AMOUNTS, row.started_at // MINUTE, row.type, label, index] += sign * part
            if row.stuck or row.dead_letters:
                detail = f"{row.currency} {index}"
                self._counters[AT_RISK, row.type, HAS_LETTER if row.dead_letters else "", detail] += sign * part
                if row.stuck:
                    self._counters[STUCK_AMOUNT, row.type, f"{row.state} {row.at_steps}", detail] += sign * part

    def move_saga(self, before: SagaRow, row: SagaRow) -> None:
        """Move a saga from the gauges of its earlier state to those of its present one."""
        if _gauge_fields(before) != _gauge_fields(row):
            self.adjust_saga_gauges(before, -1)
            self.adjust_saga_gauges(row, 1)

    def adjust_waiting_letters(self, saga_type: str, group: str, status: str, amount: int) -> None:
        """Add a letter to its group's gauge or, with -1, take it out. A closed letter is in no gauge."""
        if status in WAITING_STATUSES:
            self.count(WAITING_LETTERS, saga_type, group, amount)

    def observe(self, name: str, saga_type: str, label: str, began: Micros, ended: Micros) -> None:
        """Record one duration in its histogram and in its rollup."""
        duration = ended - began
        self._counters[name, saga_type, label, str(histogram_bucket(duration))] += 1
        self._counters[name, saga_type, label, SUM] += round(duration / MILLISECOND)
        self._rollups_by_minute[name, ended // MINUTE, saga_type, label, fine_bucket(duration)] += 1

    def save(self) -> None:
        """Add the collected amounts to the store.

        Call it last in the transaction: every writer shares these rows, and holds their locks from here to its commit.
        """
        rollups: dict[tuple[int, str, int, str, str, int], int] = defaultdict(int)
        for (series, minute, saga_type, label, bucket), amount in self._rollups_by_minute.items():
            start = minute * MINUTE
            rollups[HOUR, series, start - start % HOUR, saga_type, label, bucket] += amount
            if start >= self._oldest_minute:
                rollups[MINUTE, series, start, saga_type, label, bucket] += amount
        sql.add(Rollup, _ROLLUP_KEY, rollups.items())
        sql.add(StoredCounter, _COUNTER_KEY, self._counters.items())


def read_counters(names: Collection[str] | None = None) -> dict[CounterKey, int]:
    """Return the counters with these names. By default that is all but `WAITING_LETTERS`, whose rows may be many."""
    columns = (*_COUNTER_KEY, "value")
    if names is None:
        rows = sql.select(StoredCounter, columns, "name <> ?", WAITING_LETTERS)
    else:
        rows = sql.select(StoredCounter, columns, sql.among(StoredCounter, "name"), list(names))
    return {(name, subject, label, detail): value for name, subject, label, detail, value in rows}


def rollups_between(grain: Micros, since: Micros | None, until: Micros | None, saga_type: str) -> QuerySet[Rollup]:
    """Return the rollups from `since` to before `until`, of one type or with '' of all. None leaves a side open."""
    rollups = Rollup.objects.filter(grain=grain)
    if since is not None:
        rollups = rollups.filter(start__gte=since)
    if until is not None:
        rollups = rollups.filter(start__lt=until)
    return rollups.filter(saga_type=saga_type) if saga_type else rollups


def sum_rollups(rollups: QuerySet[Rollup]) -> int:
    return int(rollups.aggregate(total=Sum("value"))["total"] or 0)


def rename_type(old: str, new: str) -> None:
    """Move a saga type's counters and rollups to its new name."""
    _move(StoredCounter.objects.filter(name__in=_BY_SAGA_TYPE, subject=old), _COUNTER_KEY, subject=new)
    _move(Rollup.objects.filter(saga_type=old), _ROLLUP_KEY, saga_type=new)


def rename_step(saga_type: str, old: str, new: str) -> None:
    """Move a step's counters and durations to its new name. What gauges count moves with each saga."""
    _move(StoredCounter.objects.filter(name__in=_BY_STEP, subject=saga_type, label=old), _COUNTER_KEY, label=new)
    _move(Rollup.objects.filter(series=STEP_DURATION, saga_type=saga_type, label=old), _ROLLUP_KEY, label=new)


def _move(rows: QuerySet[Any], key: tuple[str, ...], **changed: str) -> None:
    """Delete these rows, and add each one's value to the row whose key has the `changed` columns instead."""
    moved = [(tuple((row | changed)[name] for name in key), row["value"]) for row in rows.values(*key, "value")]
    rows.delete()
    sql.add(rows.model, key, moved)


def delete_counters(ids: list[int]) -> None:
    sql.delete(StoredCounter, "id", ids)


def delete_rollups(ids: list[int]) -> None:
    sql.delete(Rollup, "id", ids)

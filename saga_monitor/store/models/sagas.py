"""Defines a saga, and the rows that belong to one: runs, search terms, findings, stuck periods, and so on."""

from decimal import Decimal

from django.db import models
from django.db.models import Case, F, Q, When
from django.db.models.functions import Coalesce

from saga_monitor.domain.money import Money
from saga_monitor.store.columns import AnyText, as_number

NO_SIGNAL = ""
"""The state of a row that keeps records for a saga which does not exist yet."""
FOLDED_ID = Coalesce("folded_id", "external_id")
"""A saga's id as it is compared and indexed. Find a saga by this, since no index covers `external_id` alone."""
WITH_LETTERS = Q(dead_letters__gt=0)
"""The sagas that have a waiting letter. A query needs this very condition to use their index."""


class RunSeries(models.Model):
    """The runs of one id, in a type with `reused_ids`. Lock its row to add records to them or to move their bounds."""

    digest = models.TextField(unique=True)
    """A hash of the type and the id, since it outlives the runs that retention removes."""
    offset = models.IntegerField(default=0)
    """A run's number is its `run_ordinal` plus this, so an earlier run is added without rewriting the later ones."""
    resumed_from = models.BigIntegerField(null=True)
    resumed_until = models.BigIntegerField(null=True)
    """With `resumed_from`, its `domain.runs.ResumedSpan`. Null unless the monitor has sent for an earlier run."""

    class Meta:
        db_table = "monitor_run_series"


class Saga(models.Model):
    """One saga as last judged. Only `services.unit_of_work` writes it.

    All of it is derived from records, except `resolved_at` and `bookkeeping`.
    """

    started_at = models.BigIntegerField(default=0)
    progress_at = models.BigIntegerField(default=0)
    """When it last made progress, by its records' times."""
    stored_at = models.BigIntegerField()
    """When a record of it was last stored, or it was resolved."""
    expires_from = models.BigIntegerField(null=True)
    """`stored_at`, once it has ended, is counted and has no open letter. Retention counts from here."""
    moved_at = models.BigIntegerField(default=0)
    """When a stored record last changed its state, steps, progress or findings, by the monitor's clock."""
    judged_at = models.BigIntegerField(default=0)
    """The watermark at which it was last judged, and so the time that `stuck` and the findings hold for."""
    due_at = models.BigIntegerField(null=True)
    """The sweep judges it again once its watermark reaches this time."""
    resolved_at = models.BigIntegerField(null=True)
    """When an operator closed it by hand."""
    stuck_from = models.BigIntegerField(null=True)
    """`progress_at` while it is stuck. An index on that column itself would be rewritten for every record."""
    version = models.BigIntegerField(default=0)
    """Rises with every write, so that a listener can drop a change that arrives out of order."""
    records = models.IntegerField(default=0)
    dead_letters = models.IntegerField(default=0)
    """How many of its letters are not closed."""
    definition_version = models.IntegerField(default=1)
    """The number of the version of its definition by which it is judged. Zero stands for the latest."""
    stuck = models.BooleanField(default=False)
    type = AnyText()
    external_id = AnyText()
    """The id that its records carry. Where that changes along the way, the first one. See `domain.spellings`.

    It is empty in what retention leaves of a run.
    """
    folded_id = AnyText(null=True)
    """`external_id` with its UUIDs in lower case. It is null as long as the two have never differed."""
    series = models.ForeignKey(
        RunSeries, models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="runs"
    )
    """Set where it is one run of its id. Only then are the `run_` columns set."""
    run_ordinal = models.IntegerField(null=True)
    run_start = models.BigIntegerField(null=True)
    """The Kafka time of its opening, or `domain.runs.BEGINNING`. Null once it has turned out to be no run."""
    run_end = models.BigIntegerField(null=True)
    """The `run_start` of the next run. Null for the latest."""
    state = AnyText(default=NO_SIGNAL)
    """A value of `domain.states.SagaState`, or `NO_SIGNAL`."""
    outcome = AnyText(null=True)
    """`completed` or `failed` for a resolved saga, where the operator said so or it had ended so by itself.

    It is null if the saga never was resolved.
    """
    resolved_as = AnyText(null=True)
    """A `Resolution`, while it is resolved. It is a copy of `Bookkeeping.resolved_as`."""
    amount = AnyText(null=True)
    """An exact decimal in the currency's main unit. Like `currency`, it is null unless both are known."""
    currency = AnyText(null=True)
    dimensions = AnyText(null=True)
    """Encoded by `columns.join_dimensions`."""
    failed_step = AnyText(null=True)
    """The step that its rollback is put down to."""
    failure_kind = AnyText(null=True)
    """A `domain.blame.FailureKind`, where it has a `failed_step`."""
    error = AnyText(null=True)
    """Why it was rolled back, or why its retriable step last failed, with the values of hidden fields masked."""
    error_group = AnyText(null=True)
    """`error` without what varies: see `domain.causes.cause_of`."""
    at_steps = AnyText(default="")
    """The steps at which it stands, encoded by `columns.join_names`."""
    findings = AnyText(default="")
    """The kinds of its findings, encoded by `columns.join_names`."""
    summary = models.BinaryField(default=b"")
    """Its `domain.summary.Summary`, as MessagePack, and perhaps compressed. `saga_rows.unpack_summary` reads it."""
    bookkeeping = models.BinaryField(default=b"", db_column="ledger")
    """Its `saga_rows.Bookkeeping`, as MessagePack."""

    class Meta:
        db_table = "monitor_saga"
        constraints = [
            # Runs share their id. It is their series that is unique.
            models.UniqueConstraint(
                FOLDED_ID,
                F("type"),
                Case(When(series__isnull=True, then=0), default=F("id"), output_field=models.BigIntegerField()),
                name="saga_by_id",
            )
        ]
        indexes = [
            models.Index(fields=["series", "run_start"], name="saga_runs", condition=Q(series__isnull=False)),
            models.Index(fields=["started_at"], name="saga_by_start"),
            models.Index(fields=["state", "type", "started_at"], name="saga_by_state"),
            models.Index(fields=["started_at"], name="saga_stuck", condition=Q(stuck=True)),
            models.Index(fields=["type", "state", "stuck_from"], name="saga_stuck_longest", condition=Q(stuck=True)),
            models.Index(fields=["type", "due_at"], name="saga_due", condition=Q(due_at__isnull=False)),
            models.Index(fields=["expires_from"], name="saga_expiry", condition=Q(expires_from__isnull=False)),
            models.Index(
                fields=["failed_step", "started_at"], name="saga_by_failure", condition=Q(failed_step__isnull=False)
            ),
            models.Index(
                fields=["error_group", "started_at"], name="saga_by_error", condition=Q(error_group__isnull=False)
            ),
            models.Index(
                "state",
                "type",
                "currency",
                as_number(F("amount")).desc(),
                F("id").desc(),
                name="saga_by_amount",
                condition=Q(amount__isnull=False),
            ),
            # PostgreSQL adds up the money behind waiting letters from this index alone.
            models.Index(fields=["id", "type", "currency", "amount"], name="saga_with_letters", condition=WITH_LETTERS),
        ]

    @property
    def money(self) -> Money | None:
        return Money(Decimal(self.amount), self.currency) if self.amount else None

    @property
    def run(self) -> int | None:
        """Its number among the runs of its id, from 1, or None. For many sagas, `prefetch_related("series")` first."""
        if self.series is None or self.run_ordinal is None:
            return None
        return self.run_ordinal + self.series.offset


class SearchTerm(models.Model):
    """The value of one of a saga's `search` fields."""

    saga = models.ForeignKey(Saga, models.DO_NOTHING, db_constraint=False, related_name="terms")
    field = AnyText()
    value = AnyText()

    class Meta:
        db_table = "monitor_search_term"
        indexes = [models.Index(fields=["value"], name="term_by_value")]


class Finding(models.Model):
    """One of a saga's findings, for as long as it holds. When its proof grows, a new row takes its place."""

    saga = models.ForeignKey(Saga, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="finding_rows")
    saga_type = AnyText()
    kind = AnyText()
    raised_at = models.BigIntegerField()
    acknowledged_at = models.BigIntegerField(null=True)
    """Null while it is new, and also when it is new again."""
    acknowledged_by = AnyText(default="")
    """Who acknowledged it last, even if it has grown since."""
    earlier_acknowledged_at = models.BigIntegerField(null=True)
    """When it had been acknowledged before it grew."""
    proof = AnyText(null=True)
    """What it concerns, encoded by `columns.join_proof`. An earlier release's has none until its saga is judged."""
    acknowledged_proof = AnyText(null=True)
    """`proof` as it was last acknowledged."""

    class Meta:
        db_table = "monitor_finding"
        constraints = [models.UniqueConstraint(fields=["saga", "kind"], name="finding_once")]
        indexes = [models.Index(fields=["kind", "saga_type", "acknowledged_at"], name="finding_by_kind")]


class StuckPeriod(models.Model):
    """A time for which a saga was stuck, in Kafka time. It is a copy of one in `Bookkeeping.stuck_periods`."""

    saga = models.ForeignKey(Saga, models.DO_NOTHING, db_constraint=False, related_name="stuck_periods")
    saga_type = AnyText()
    steps = AnyText()
    """The steps at which it stood, encoded by `columns.join_names`."""
    began = models.BigIntegerField()
    ended = models.BigIntegerField(null=True)
    """Null while it lasts."""

    class Meta:
        db_table = "monitor_stuck_period"
        indexes = [models.Index(fields=["ended", "began"], name="stuck_period_by_end")]


class Alias(models.Model):
    """A later id of a saga, and the id that it leads back to."""

    saga_type = AnyText()
    alias = AnyText()
    earlier_id = AnyText()

    class Meta:
        db_table = "monitor_alias"
        constraints = [models.UniqueConstraint(fields=["alias", "saga_type"], name="alias_once")]
        indexes = [models.Index(fields=["earlier_id"], name="alias_by_earlier_id")]


class IdLock(models.Model):
    """The hash of an id that a transaction has locked. No row is ever committed: see `sql.lock_keys`."""

    key = models.BigIntegerField(primary_key=True)

    class Meta:
        db_table = "monitor_id_lock"


class TombstoneLayout(models.Model):
    """What many tombstones have in common: the names of their signals, and the counters that have counted them."""

    digest = AnyText(unique=True)
    content = models.BinaryField()

    class Meta:
        db_table = "monitor_tombstone_layout"


class Tombstone(models.Model):
    """What retention leaves of a saga: a hash of its id and its signals' times, so a late record is no new saga."""

    digest = AnyText(primary_key=True)
    removed_at = models.BigIntegerField(db_index=True)
    resolved_at = models.BigIntegerField(null=True)
    bookkeeping = models.BinaryField(db_column="ledger")
    """Read it through `tombstone_rows`."""

    class Meta:
        db_table = "monitor_tombstone"

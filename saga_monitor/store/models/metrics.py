"""Defines the counters and rollups that metrics and charts read."""

from django.db import models

from saga_monitor.store.columns import AnyText


class StoredCounter(models.Model):
    """A counter or a gauge, updated in the transaction that causes the change.

    `store.metrics` lists the names, with what `subject`, `label` and `detail` mean for each.
    """

    name = AnyText()
    subject = AnyText()
    label = AnyText()
    detail = AnyText()
    value = models.BigIntegerField()

    class Meta:
        db_table = "monitor_tally"
        constraints = [models.UniqueConstraint(fields=["name", "subject", "label", "detail"], name="tally_key")]


class Rollup(models.Model):
    """A count for one minute or one hour, so that no chart reads the sagas' table."""

    grain = models.BigIntegerField()
    """The length of the period: a minute or an hour."""
    series = AnyText()
    """One of the series that `store.metrics` lists."""
    start = models.BigIntegerField()
    saga_type = AnyText()
    label = AnyText()
    """A saga's state, or a step's name. `store.metrics` says which."""
    bucket = models.IntegerField()
    """For a duration, its `domain.durations.fine_bucket`. `store.metrics` has the other meanings."""
    value = models.BigIntegerField()

    class Meta:
        db_table = "monitor_rollup"
        constraints = [
            models.UniqueConstraint(
                fields=["grain", "series", "start", "saga_type", "label", "bucket"], name="rollup_key"
            )
        ]

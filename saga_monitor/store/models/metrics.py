from django.db import models

from saga_monitor.store.columns import AnyText


class StoredCounter(models.Model):
    """A running figure, changed in the transaction that causes it. `store.figures` names them."""

    name = AnyText()
    subject = AnyText()
    label = AnyText()
    detail = AnyText()
    value = models.BigIntegerField()

    class Meta:
        db_table = "monitor_tally"
        constraints = [models.UniqueConstraint(fields=["name", "subject", "label", "detail"], name="tally_key")]


class Rollup(models.Model):
    """A figure for one minute or one hour, so that no chart reads the sagas' table."""

    grain = models.BigIntegerField()
    series = AnyText()
    start = models.BigIntegerField()
    saga_type = AnyText()
    label = AnyText()
    bucket = models.IntegerField()
    value = models.BigIntegerField()

    class Meta:
        db_table = "monitor_rollup"
        constraints = [
            models.UniqueConstraint(
                fields=["grain", "series", "start", "saga_type", "label", "bucket"], name="rollup_key"
            )
        ]

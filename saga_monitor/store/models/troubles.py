"""Defines what the monitor's processes report of their own troubles, and the records that they could not store."""

from enum import StrEnum

from django.db import models

from saga_monitor.store.columns import AnyText


class TroubleKind(StrEnum):
    FAILING_LOOP = "failing_loop"
    OPEN_TRANSACTION = "open_transaction"
    LATE_TIMESTAMPS = "late_timestamps"


class Trouble(models.Model):
    """Something that one process has noticed and every process must tell of. It lapses unless it is reported again."""

    kind = models.TextField()
    """A `TroubleKind`."""
    subject = models.TextField()
    """The name of the loop or the topic."""
    text = AnyText()
    """A sentence that quotes no record, since `/readyz` shows it to anyone."""
    until = models.BigIntegerField()

    class Meta:
        db_table = "monitor_trouble"
        constraints = [models.UniqueConstraint(fields=["kind", "subject"], name="trouble_once")]


class SetAsideRecord(models.Model):
    """The exact bytes of a record that could not be stored with its sagas. It stays here until it can."""

    stream = models.ForeignKey("Stream", models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+")
    offset = models.BigIntegerField()
    timestamp = models.BigIntegerField(null=True)
    time = models.BigIntegerField()
    sagas = models.BinaryField()
    """The type and the folded id of each saga that lacks it, as MessagePack."""
    cause = models.TextField()
    """The class of the latest error. Its message may quote the record."""
    set_aside_at = models.BigIntegerField()
    retry_at = models.BigIntegerField()
    key = models.BinaryField(null=True)
    value = models.BinaryField(null=True)
    headers = models.BinaryField(null=True)

    class Meta:
        db_table = "monitor_set_aside_record"

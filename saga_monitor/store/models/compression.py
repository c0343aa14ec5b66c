"""Defines the dictionaries with which records' values and sagas' summaries are compressed."""

from django.db import models


class CompressionDictionary(models.Model):
    """A Zstandard dictionary. It is never changed or deleted, since what was compressed with it cannot do without."""

    id = models.IntegerField(primary_key=True)
    """The id that each of its frames names. It is random, so it means the same even after a restore."""
    kind = models.TextField()
    """A `compression.Kind`."""
    content = models.BinaryField(null=True)
    """Null where the samples gave no dictionary."""
    renew_at = models.BigIntegerField()
    """The next one is trained once the records' ids have reached this."""

    class Meta:
        db_table = "monitor_compression_dictionary"

"""Defines what the preview of an action on many letters counted."""

from django.db import models


class StoredPreview(models.Model):
    """The letters that one preview counted. An action that is given its `as_of` touches no others."""

    as_of = models.BigIntegerField(primary_key=True)
    letter_ids = models.JSONField()
    skipped = models.JSONField(default=dict)
    """Those of them that a bulk retry would have skipped: a list of ids for each `SkipReason`."""

    class Meta:
        db_table = "monitor_preview"

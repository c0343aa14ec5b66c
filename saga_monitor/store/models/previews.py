"""Defines what the preview of an action on many letters or sagas counted."""

from django.db import models


class StoredPreview(models.Model):
    """The letters or the sagas that one preview counted. An action that is given its `as_of` touches no others."""

    as_of = models.BigIntegerField(primary_key=True)
    letter_ids = models.JSONField()
    skipped = models.JSONField(default=dict)
    """Those of them that a bulk retry would have skipped: a list of ids for each `SkipReason`."""
    saga_marks = models.JSONField(default=dict)
    """How each saga stood, by its row's id. See `services.sagas.selection`."""
    skipped_sagas = models.JSONField(default=dict)
    """Those of the sagas that the action would have skipped: a list of ids for each reason."""

    class Meta:
        db_table = "monitor_preview"

"""Defines the audit log."""

import uuid

from django.db import models

from saga_monitor.store.columns import AnyText


class AuditEntry(models.Model):
    """One action, stored in the transaction that carries it out. It outlives its saga and its letter."""

    uid = models.UUIDField(default=uuid.uuid4, unique=True)
    """Travels in a header of the record that the action sends, by which that record is recognised later."""
    time = models.BigIntegerField()
    actor = AnyText()
    actor_kind = models.TextField(null=True)
    """An `ActorKind`. Null in the entries of release 0.1, which did not record it."""
    action = models.TextField()
    target = AnyText()
    reason = AnyText(default="")
    saga_type = AnyText(null=True)
    saga_external_id = AnyText(null=True)
    saga_row_id = models.BigIntegerField(null=True)
    """With `saga_run`, set where the saga is one run of its id. The row stays that run's when its number changes."""
    saga_run = models.IntegerField(null=True)
    """The run's number at the time of the action."""
    letter_id = models.BigIntegerField(null=True, db_index=True)
    details = models.JSONField(default=dict)
    """Further facts about the action. Never put text from a record here: PostgreSQL's JSON cannot hold all of it."""
    part_of = models.UUIDField(null=True)
    """The `uid` of the action on many sagas that did this to one of them."""

    class Meta:
        db_table = "monitor_action"
        indexes = [
            models.Index(fields=["saga_external_id"], name="action_by_saga"),
            models.Index(fields=["actor", "id"], name="action_by_actor"),
            models.Index(fields=["action", "id"], name="action_by_kind"),
            models.Index(fields=["time"], name="action_by_time"),
            models.Index(fields=["part_of"], name="action_parts", condition=models.Q(part_of__isnull=False)),
        ]

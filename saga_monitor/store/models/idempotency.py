"""Defines the idempotency keys, which let an API client repeat a request safely."""

from django.db import models

from saga_monitor.store.columns import AnyText


class RequestKey(models.Model):
    """An `Idempotency-Key`, with the answer that its request got."""

    actor = AnyText()
    key = AnyText()
    request = models.TextField()
    """A digest of the request, which shows when the key is reused for a different one."""
    answer = AnyText(default="")
    created_at = models.BigIntegerField(db_index=True)

    class Meta:
        db_table = "monitor_request_key"
        constraints = [models.UniqueConstraint(fields=["actor", "key"], name="request_once")]

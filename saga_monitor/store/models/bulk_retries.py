from django.db import models
from django.db.models import Q

from saga_monitor.store.columns import AnyText

RUNNING, PAUSED, HALTED, CANCELLED, DONE = "running", "paused", "halted", "cancelled", "done"

WAITING, AWAITING, LEFT = "waiting", "awaiting", "left"
HOLDING = (WAITING, AWAITING)
"""While an item is in one of these states, nothing else may retry its letter."""
OUTCOMES = {
    "waiting": (WAITING, LEFT),
    "retrying": (AWAITING,),
    **{state: (state,) for state in ("recovered", "failed_again", "unconfirmed", "skipped")},
}
"""The words that people see, each with its items' states."""


class BulkRetry(models.Model):
    """Lock its row before any saga's. Its counts are kept here, since retention removes items with their letters."""

    actor = AnyText()
    reason = AnyText(default="")
    group = models.TextField(default="")
    rate = models.FloatField()
    canary = models.IntegerField()
    status = models.TextField(default=RUNNING, db_index=True)
    note = AnyText(default="")
    """Why it halted, or holds back."""
    created_at = models.BigIntegerField()
    began_at = models.BigIntegerField()
    """When its canary last began. What was sent earlier is counted, but decides nothing."""
    finished_at = models.BigIntegerField(null=True)

    total = models.IntegerField(default=0)
    awaiting = models.IntegerField(default=0)
    recovered = models.IntegerField(default=0)
    failed_again = models.IntegerField(default=0)
    unconfirmed = models.IntegerField(default=0)
    skipped_because = models.JSONField(default=dict)
    """A count for each reason."""

    canaries_left = models.IntegerField()
    """How many more must pass before the rest go."""
    canary_failed_at = models.BigIntegerField(null=True)
    slowest_canary = models.BigIntegerField(default=0)
    recent = models.TextField(default="")
    """The latest outcomes: see `domain.bulk_rules`."""
    next_slot_at = models.BigIntegerField(default=0)

    class Meta:
        db_table = "monitor_bulk_retry"

    @property
    def skipped(self) -> int:
        return int(sum(self.skipped_because.values()))

    @property
    def waiting(self) -> int:
        """Those that it has not come to."""
        return self.total - self.awaiting - self.recovered - self.failed_again - self.unconfirmed - self.skipped


class BulkItem(models.Model):
    """One letter of a bulk retry. Items go out in the order of their ids."""

    bulk = models.ForeignKey(BulkRetry, models.CASCADE, db_index=False, related_name="items")
    # With no constraint, since checking one would lock the letters out of order.
    letter = models.ForeignKey("DeadLetter", models.CASCADE, db_constraint=False, related_name="bulk_items")
    send = models.ForeignKey(
        "OutboxMessage", models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="+"
    )
    state = AnyText(default=WAITING)
    """Or an outcome: `recovered`, `failed_again`, `unconfirmed` or `skipped`."""
    skip_reason = AnyText(default="", db_column="why")
    """The reason why it was skipped."""
    quiet_for = models.BigIntegerField(default=0)
    """Where its step has no answer to wait for: how long the letter must stay away."""

    class Meta:
        db_table = "monitor_bulk_item"
        constraints = [models.UniqueConstraint(fields=["letter"], condition=Q(state__in=HOLDING), name="one_bulk")]
        indexes = [
            models.Index(fields=["bulk", "state", "id"], name="item_by_state"),
            models.Index(fields=["bulk", "id"], name="item_of_bulk"),
        ]

    @property
    def outcome(self) -> str:
        return next(outcome for outcome, states in OUTCOMES.items() if self.state in states)

"""Bulk retries and their items."""

from django.db import models
from django.db.models import Q

from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.states import BulkItemState, BulkStatus
from saga_monitor.store.columns import AnyText

HOLDING = (BulkItemState.WAITING, BulkItemState.IN_FLIGHT)
"""While an item is in one of these states, nothing else may retry its letter."""

OUTCOMES = {
    "waiting": (BulkItemState.WAITING, BulkItemState.RELEASED),
    "retrying": (BulkItemState.IN_FLIGHT,),
    "recovered": (BulkItemState.RECOVERED,),
    "step_failed": (BulkItemState.STEP_FAILED,),
    "failed_again": (BulkItemState.FAILED_AGAIN,),
    "unconfirmed": (BulkItemState.UNCONFIRMED,),
    "skipped": (BulkItemState.SKIPPED,),
}
"""The outcomes that the pages and the API show, each with the states of its items."""


class BulkRetry(models.Model):
    """A retry of many letters, with a canary and a rate. Lock its row before any saga's.

    Its counts are kept here and not taken from its items, because retention removes an item with its letter.
    """

    actor = AnyText()
    actor_kind = models.TextField(null=True)
    reason = AnyText(default="")
    group = models.TextField(default="")
    rate = models.FloatField()
    canary = models.IntegerField()
    status = models.TextField(default=BulkStatus.RUNNING.value, db_index=True)
    """A `BulkStatus`."""
    note = AnyText(default="")
    """Why it halted, or holds back."""
    created_at = models.BigIntegerField()
    began_at = models.BigIntegerField()
    """When its canary last began. What was sent earlier is counted, but decides nothing."""
    finished_at = models.BigIntegerField(null=True)

    total = models.IntegerField(default=0)
    awaiting = models.IntegerField(default=0)
    """The items that are in flight."""
    recovered = models.IntegerField(default=0)
    step_failed = models.IntegerField(default=0)
    failed_again = models.IntegerField(default=0)
    unconfirmed = models.IntegerField(default=0)
    skipped_because = models.JSONField(default=dict)
    """A count for each `SkipReason`."""

    canaries_left = models.IntegerField()
    """How many more must pass before the rest go."""
    canary_failed_at = models.BigIntegerField(null=True)
    slowest_canary = models.BigIntegerField(default=0)
    recent = models.TextField(default="")
    """The latest outcomes: see `domain.bulk_rules`."""
    usual_failure_share = models.FloatField(default=0)
    """How often its letters' steps had been failing when it was started."""
    next_slot_at = models.BigIntegerField(default=0)

    class Meta:
        db_table = "monitor_bulk_retry"

    @property
    def skipped(self) -> int:
        return int(sum(self.skipped_because.values()))

    @property
    def waiting(self) -> int:
        """The number of letters whose turn has not come."""
        with_outcome = self.recovered + self.step_failed + self.failed_again + self.unconfirmed + self.skipped
        return self.total - self.awaiting - with_outcome

    def skip(self, item: "BulkItem", reason: SkipReason) -> None:
        """Mark an item as skipped, and count it. The caller saves both."""
        item.state = BulkItemState.SKIPPED
        item.skip_reason = reason
        self.count_skipped(reason, 1)

    def count_skipped(self, reason: SkipReason, count: int) -> None:
        """Add to the count of skipped letters. The dict is replaced, so that a comparison shows the change."""
        if count > 0:
            self.skipped_because = self.skipped_because | {reason.value: self.skipped_because.get(reason, 0) + count}


class BulkItem(models.Model):
    """One letter of a bulk retry. Items go out in the order of their ids."""

    bulk = models.ForeignKey(BulkRetry, models.CASCADE, db_index=False, related_name="items")
    # With no constraint, since checking one would lock the letters out of order.
    letter = models.ForeignKey("DeadLetter", models.CASCADE, db_constraint=False, related_name="bulk_items")
    send = models.ForeignKey(
        "OutboxMessage", models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="+"
    )
    state = AnyText(default=BulkItemState.WAITING.value)
    """A `BulkItemState`."""
    skip_reason = AnyText(default="", db_column="why")
    """A `SkipReason`, for an item that was skipped."""
    quiet_for = models.BigIntegerField(default=0)
    """If the step has no reply: for how long the letter must not be dead-lettered again. Otherwise zero."""
    timeout = models.BigIntegerField(default=0)
    """For how long its retry is watched, once the service has read it."""
    read_at = models.BigIntegerField(null=True)
    """When the service was seen to have read its retry, or when that was sent if the monitor cannot tell."""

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

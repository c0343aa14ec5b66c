"""Bulk retries and re-sends, and their items."""

from django.db import models
from django.db.models import Q

from saga_monitor.domain.bulk_rules import BulkKind
from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.states import BulkItemState, BulkStatus
from saga_monitor.store.columns import AnyText

HOLDING = (BulkItemState.WAITING, BulkItemState.IN_FLIGHT)
"""While an item is in one of these states, nothing else may send its letter or its record."""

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
    """A retry of many letters or a re-send for many sagas, with a canary and a rate. Lock it before any saga.

    Its counts are kept here and not taken from its items, because retention removes an item with its letter.
    """

    kind = models.TextField(default=BulkKind.RETRY.value, db_default=BulkKind.RETRY.value)
    """A `BulkKind`."""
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
    """How often its items' steps had been failing when it was started."""
    next_slot_at = models.BigIntegerField(default=0)

    class Meta:
        db_table = "monitor_bulk_retry"

    @property
    def words(self) -> BulkKind:
        """Its kind, which has the words for it."""
        return BulkKind(self.kind)

    @property
    def skipped(self) -> int:
        return int(sum(self.skipped_because.values()))

    @property
    def waiting(self) -> int:
        """The number of items whose turn has not come."""
        with_outcome = self.recovered + self.step_failed + self.failed_again + self.unconfirmed + self.skipped
        return self.total - self.awaiting - with_outcome

    def skip(self, item: "BulkItem", reason: SkipReason) -> None:
        """Mark an item as skipped, and count it. The caller saves both."""
        item.state = BulkItemState.SKIPPED
        item.skip_reason = reason
        self.count_skipped(reason, 1)

    def count_skipped(self, reason: SkipReason, count: int) -> None:
        """Add to the count of skipped items. The dict is replaced, so that a comparison shows the change."""
        if count > 0:
            self.skipped_because = self.skipped_because | {reason.value: self.skipped_because.get(reason, 0) + count}


class BulkItem(models.Model):
    """One letter of a bulk retry, or one record of a bulk re-send. Items go out in the order of their ids.

    A saga that the plan of a bulk re-send leaves out is one item, with no record.
    """

    bulk = models.ForeignKey(BulkRetry, models.CASCADE, db_index=False, related_name="items")
    # With no constraint, since checking one would lock the letters out of order.
    letter = models.ForeignKey("DeadLetter", models.CASCADE, null=True, db_constraint=False, related_name="bulk_items")
    saga = models.ForeignKey(
        "Saga", models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="+"
    )
    """Set for a re-send, as are the four below. Like its message, the item outlives the saga and names no id of it."""
    record = models.ForeignKey("StoredRecord", models.DO_NOTHING, null=True, db_constraint=False, related_name="+")
    """The record that was planned. No other is sent."""
    step = AnyText(default="", db_default="")
    item = AnyText(default="", db_default="")
    undoing = models.BooleanField(default=False, db_default=False)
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
    """For how long its record is watched, once the service has read it."""
    read_at = models.BigIntegerField(null=True)
    """When the service was seen to have read its record, or when that was sent if the monitor cannot tell."""
    saga_version = models.BigIntegerField(default=0, db_default=0)
    """For a re-send: the version of the saga in which its answer was last looked for."""

    class Meta:
        db_table = "monitor_bulk_item"
        constraints = [
            models.UniqueConstraint(fields=["letter"], condition=Q(state__in=HOLDING), name="one_bulk"),
            models.UniqueConstraint(fields=["record"], condition=Q(state__in=HOLDING), name="one_bulk_resend"),
        ]
        indexes = [
            models.Index(fields=["bulk", "state", "id"], name="item_by_state"),
            models.Index(fields=["bulk", "id"], name="item_of_bulk"),
        ]

    @property
    def outcome(self) -> str:
        return next(outcome for outcome, states in OUTCOMES.items() if self.state in states)

"""The outbox."""

from django.db import models
from django.db.models import Q

from saga_monitor.domain.items import Items
from saga_monitor.domain.states import OutboxState
from saga_monitor.store.columns import AnyText, split_items
from saga_monitor.store.models.audit import AuditEntry

UNDER_WAY = (OutboxState.QUEUED, OutboxState.SENDING)
MAYBE_IN_KAFKA = (OutboxState.SENDING, OutboxState.SENT, OutboxState.UNKNOWN)
NEVER_SENT = (OutboxState.FAILED, OutboxState.CANCELLED)


class OutboxMessage(models.Model):
    """One record that the monitor is to send to Kafka: a retry, a re-send, or a copy for a poison topic."""

    action = models.OneToOneField(AuditEntry, models.PROTECT, related_name="message")
    letter = models.ForeignKey("DeadLetter", models.CASCADE, null=True, related_name="sends")
    """Set for a retry. A re-send has `saga` instead, and the copy for a poison topic has neither.

    Retention clears it, so that the audit log can still tell whether a removed letter's retry was sent.
    """
    saga = models.ForeignKey("Saga", models.DO_NOTHING, null=True, db_constraint=False, related_name="+")
    step = AnyText(default="")
    """The step whose answer a re-send waits for."""
    item = AnyText(default="")
    """The item of that step for which the re-send was requested, if the step has any."""
    item_names = AnyText(default="")
    """The items that its record concerns, encoded by `columns.join_items`. Empty where that is the whole step."""
    undoing = models.BooleanField(default=False)
    """Whether that is the answer to the step's compensation."""
    bulk = models.ForeignKey("BulkRetry", models.DO_NOTHING, null=True, db_constraint=False, db_index=False)
    topic = models.TextField()
    partition = models.IntegerField(null=True)
    key = models.BinaryField(null=True)
    value = models.BinaryField(null=True)
    headers = models.BinaryField(null=True)
    as_given = models.BooleanField(default=False)
    """Send exactly this record. A plain retry's is looked up again, since its original may be read while it waits."""
    accepted_risks = models.JSONField(default=list)
    """The risks that the operator saw and accepted. Any other stops the send."""
    earlier_mark = models.TextField(default="")
    """The mark that the letter goes back to if nothing is sent."""
    earlier_attempts = models.IntegerField(default=0)
    """The letter's attempts when the message was requested or last claimed. A later one shows that it failed."""

    state = models.TextField(default=OutboxState.QUEUED.value)
    """An `OutboxState`."""
    requested_at = models.BigIntegerField()
    not_before = models.BigIntegerField()
    """It waits until the saga's topics are read up to this time."""
    awaits_offsets = models.BooleanField(default=False)
    """It also waits until the consumer groups' offsets have been read since its request."""
    slot_at = models.BigIntegerField(null=True)
    """When its bulk action's rate lets it go."""
    tries = models.IntegerField(default=0)
    sender = models.BigIntegerField(null=True)
    """The liveness lock of the dispatcher that is sending it."""
    claimed_at = models.BigIntegerField(null=True)
    ends_before = models.JSONField(default=dict)
    """The destination just before the send: where to look for the record after a crash."""
    absent_at = models.BigIntegerField(null=True)
    """When the destination was first found not to hold it."""
    finished_at = models.BigIntegerField(null=True)
    sent_partition = models.IntegerField(null=True)
    sent_offset = models.BigIntegerField(null=True)
    problem = AnyText(default="")
    skip_reason = models.TextField(default="", db_default="")
    """A `SkipReason`, where the retry policy called it off."""

    class Meta:
        db_table = "monitor_send"
        constraints = [
            models.UniqueConstraint(fields=["letter"], condition=Q(state__in=UNDER_WAY), name="one_send"),
            models.UniqueConstraint(
                fields=["saga", "step", "item"], condition=Q(state__in=UNDER_WAY), name="one_resend"
            ),
        ]
        indexes = [models.Index(fields=["state", "not_before"], name="send_by_state")]

    @property
    def items(self) -> Items:
        return split_items(self.item_names)

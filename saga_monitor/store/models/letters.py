"""Dead letters."""

from django.db import models
from django.db.models import F, Q

from saga_monitor.domain.items import Items
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.states import LetterStatus
from saga_monitor.store.columns import AnyText, split_items

NO_SAGA_TYPE = "unknown"
"""The saga type of an orphan letter."""
CLAIMED = Q(claimed_by__gt="")
"""The letters that someone has claimed. A query needs this very condition to use their index."""
_WAITING = Q(status__in=WAITING_STATUSES)


class DeadLetter(models.Model):
    """A record that a service gave up on, with every attempt at it counted.

    Change one only under its saga's lock (`services.unit_of_work.letter_locks`), and its status only through
    `services.unit_of_work.letter_transitions`.
    """

    key = models.TextField(unique=True)
    saga = models.ForeignKey("Saga", models.DO_NOTHING, null=True, db_constraint=False, related_name="letters")
    saga_type = AnyText(default=NO_SAGA_TYPE)
    saga_external_id = AnyText(null=True)
    in_run = models.BooleanField(null=True)
    """True where its saga is one run of its id, so that other letters need no query for `saga_run`."""
    step = AnyText(default="")
    item_names = AnyText(default="")
    """The items that it concerns, encoded by `columns.join_items`. Empty where that is its whole step."""
    source_topic = models.TextField(default="")
    """The dead-letter topic."""
    original_topic = models.TextField(null=True)
    original_record = models.ForeignKey(
        "StoredRecord", models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="+"
    )
    error = AnyText(default="")
    """With the values of hidden fields masked."""
    cause = AnyText(default="")
    group = models.TextField(default="")
    """Equal for the letters of one saga type, step and cause."""
    attempts = models.IntegerField(default=0)
    first_at = models.BigIntegerField(default=0)
    last_at = models.BigIntegerField(default=0)
    imported = models.BooleanField(default=False)
    unplaced = models.BooleanField(default=False)
    """It has lost its saga in a rebuild, or several saga types may yet claim it."""
    altered = models.BooleanField(default=False)
    """Its original is not stored, and its own copy is visibly not what the service got."""

    answer = models.TextField(default="")
    """The `Answer` that its step has given since its last attempt, or ''. A resolved letter may gain one too."""
    resolved_at = models.BigIntegerField(null=True)
    """When an operator resolved it. A new attempt opens the letter again, but only reopening it clears this."""
    traffic = models.TextField(default=LetterStatus.OPEN.value)
    """The status that the saga's records give it, whatever operators did."""
    mark = models.TextField(default="")
    """The status that the last action gave it, or ''."""
    marked_attempts = models.IntegerField(null=True)
    """The mark lapses once `attempts` passes this."""
    status = models.TextField(default=LetterStatus.OPEN.value)
    """A `LetterStatus`, which follows from `traffic` and `mark`."""
    changed_at = models.BigIntegerField(default=0)
    answer_due_at = models.BigIntegerField(null=True)
    """When a retry that Kafka took becomes unconfirmed."""
    send_problem = AnyText(default="")
    """Why the last retry was not sent."""

    claimed_by = AnyText(default="")
    snoozed_until = models.BigIntegerField(null=True)
    auto_retries = models.IntegerField(default=0)
    auto_planned_for = models.IntegerField(default=0)
    """The number of `attempts` at which its source's `auto_retry` last looked at it."""
    auto_due_at = models.BigIntegerField(null=True)

    class Meta:
        db_table = "monitor_letter"
        indexes = [
            models.Index(fields=["status", "saga_type", "first_at"], name="letter_by_status"),
            models.Index(fields=["group", "status"], name="letter_by_group"),
            models.Index(fields=["group", "first_at", "id"], name="letter_first_waiting", condition=_WAITING),
            models.Index(fields=["group", "last_at"], name="letter_last_waiting", condition=_WAITING),
            models.Index(fields=["status", "id"], name="letter_newest"),
            models.Index(fields=["snoozed_until"], name="letter_snoozed", condition=Q(snoozed_until__isnull=False)),
            models.Index(fields=["claimed_by"], name="letter_claimed", condition=CLAIMED),
            models.Index(fields=["auto_due_at"], name="letter_auto_due", condition=Q(auto_due_at__isnull=False)),
            models.Index(
                fields=["source_topic", "status"],
                name="letter_unplanned",
                condition=Q(attempts__gt=F("auto_planned_for")),
            ),
            models.Index(fields=["answer_due_at"], name="letter_due", condition=Q(answer_due_at__isnull=False)),
        ]

    @property
    def saga_run(self) -> int | None:
        """Its saga's `run`. For many letters, call `services.dead_letters.queries.load_runs` first."""
        return self.saga.run if self.in_run and self.saga else None

    @property
    def items(self) -> Items:
        return split_items(self.item_names)

"""Defines what is known of the services' consumer groups, and the causes of stuck sagas that follow from it."""

from django.db import models

from saga_monitor.store.columns import AnyText


class TopicConsumers(models.Model):
    """The consumer groups that read a topic, and so would get a retry."""

    topic = models.TextField(primary_key=True)
    groups = models.JSONField(default=list)
    """Their names, each passed through `columns.escape`."""
    problem = AnyText(default="")
    """Why there may be others."""
    checked_at = models.BigIntegerField(default=0)
    """When the last pass over all the cluster's groups began, whether or not Kafka answered it."""

    class Meta:
        db_table = "monitor_audience"


class ConsumerGroup(models.Model):
    """A service's consumer group that reads one of the monitor's topics, or that a definition names."""

    name = AnyText(primary_key=True)
    has_members = models.BooleanField(null=True)
    """Null where the cluster does not show it, or where the group commits without members."""
    offsets = models.JSONField(default=dict)
    """By topic, a list with the fields of a `PartitionProgress` for each partition."""
    movements = models.JSONField(default=dict)
    """By topic, a list with the fields of a `Movement` for each partition."""
    checked_at = models.BigIntegerField(default=0)
    """When `offsets` were last read."""
    problem = AnyText(default="")
    """Why the last try to read them failed."""

    class Meta:
        db_table = "monitor_consumer_group"


class StuckQueue(models.Model):
    """The stuck sagas that wait for one step, either on one partition or for one other reason.

    They are judged together, so the cost of judging does not grow with their number.
    """

    saga_type = AnyText()
    state = AnyText()
    step = AnyText()
    """One of their `Saga.at_steps`, or '' where they have none."""
    awaited_step = AnyText()
    """The step whose record they wait on. In a rollback, that can be another compensation than the first owed."""
    evidence = models.TextField()
    """A `domain.stuck_causes.Evidence`."""
    stream = models.ForeignKey("Stream", models.DO_NOTHING, null=True, db_constraint=False, db_index=False)
    """The partition of the awaited records, if they are in Kafka."""

    class Meta:
        db_table = "monitor_stuck_queue"


class StuckStep(models.Model):
    """One step that a stuck saga waits for. It may outlive that by some seconds, so check it against its saga."""

    saga = models.ForeignKey("Saga", models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+")
    saga_version = models.BigIntegerField()
    """The awaited record is looked for again when the saga's version is another."""
    progress_at = models.BigIntegerField()
    """The saga's, at that version. The row says nothing about a saga that has made progress since."""
    queue = models.ForeignKey(StuckQueue, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="steps")
    offset = models.BigIntegerField(default=0)
    """The awaited record's, or zero where the queue has no stream."""
    record = models.ForeignKey(
        "StoredRecord", models.DO_NOTHING, null=True, db_constraint=False, db_index=False, related_name="+"
    )

    class Meta:
        db_table = "monitor_stuck_step"
        indexes = [
            models.Index(fields=["saga", "saga_version"], name="stuck_step_of_saga"),
            models.Index(fields=["queue", "offset"], name="stuck_step_in_queue"),
        ]


class StuckCause(models.Model):
    """The cause for those of a queue's sagas whose awaited offset is from `start` up to, and not including, `end`."""

    queue = models.ForeignKey(StuckQueue, models.DO_NOTHING, db_constraint=False, related_name="causes")
    start = models.BigIntegerField()
    end = models.BigIntegerField()
    sagas = models.IntegerField()
    """How many they are."""
    judged_at = models.BigIntegerField()
    kind = models.TextField()
    """A `CauseKind`. This and the next four are the fields of a `domain.stuck_causes.Cause`."""
    summary = AnyText()
    detail = AnyText()
    group = AnyText(null=True)
    head_offset = models.BigIntegerField(null=True)
    head_saga_type = AnyText(null=True)
    head_saga_id = AnyText(null=True)
    """For a blocked partition: the saga of the record at `head_offset`, if one is known."""

    class Meta:
        db_table = "monitor_stuck_cause"

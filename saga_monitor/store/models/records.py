"""Defines the topics, their partitions, and the records read from them."""

from django.db import models
from django.db.models import Q

from saga_monitor.store.columns import AnyText

CLUSTER = "kafka"
"""The `Stream.source` of a partition that is read from Kafka."""
NOT_STARTED = -1
"""The `Stream.position` of a partition that was never read."""
PLACED = "placed"
"""The `StoredRecord.outcome` of a dead letter that is its saga's because its original is, whatever its copy says."""
SAMPLE = "sample"
"""The `StoredRecord.outcome` of an unmatched record that is stored with its hidden fields masked, only to be shown."""
UNMATCHED_OUTCOMES = ("unmatched", SAMPLE)


class Topic(models.Model):
    """What the watermark tracker last learned about a topic from the cluster."""

    name = models.TextField(primary_key=True)
    kafka_id = models.TextField(default="")
    """The id that Kafka gave the topic. Empty where the broker gives none."""
    incarnation = models.TextField(default="")
    """Changes when the topic is deleted and created again, or truncated."""
    partitions = models.IntegerField(default=0)
    """Zero while the topic does not exist."""
    checked_at = models.BigIntegerField(default=0, db_column="surveyed_at")
    """When the cluster was last asked about it."""
    watermark = models.BigIntegerField(default=0, db_column="read_to")
    """Every record that the topic held at this time is stored."""
    lag_records = models.BigIntegerField(default=0)
    """How many of its offsets were not stored yet at the last check."""
    reachable = models.BooleanField(default=False)
    """Whether Kafka answered the last check, even if with an error."""
    problem = AnyText(default="")
    """Why the last check of it failed."""
    read_problem = AnyText(default="")
    """Why ingest last failed to read it. It stands until the topic is read again."""

    class Meta:
        db_table = "monitor_topic"


class Stream(models.Model):
    """One partition of one incarnation of a topic, in the cluster or in a dump, and how far it is stored."""

    source = models.TextField()
    """`CLUSTER`, or `dump:` and the digest of a dump's content."""
    topic = AnyText()
    incarnation = models.TextField()
    partition = models.IntegerField()
    position = models.BigIntegerField(default=NOT_STARTED)
    """The next offset to store or, for a dump, the next line."""
    last_time = models.BigIntegerField(null=True)
    """The Kafka time of the last record stored."""

    class Meta:
        db_table = "monitor_stream"
        constraints = [models.UniqueConstraint(fields=["source", "topic", "incarnation", "partition"], name="stream")]


class StoredRecord(models.Model):
    """A record's exact bytes. One that belongs to several sagas has a row for each, so each can expire alone."""

    stream = models.ForeignKey(Stream, models.DO_NOTHING, db_constraint=False, db_index=False)
    offset = models.BigIntegerField()
    timestamp = models.BigIntegerField(null=True)
    """Kafka's timestamp as it came, in milliseconds."""
    time = models.BigIntegerField()
    """The time that the monitor goes by: the timestamp or, where that is unusable, the time of reading."""
    stored_at = models.BigIntegerField()
    saga = models.ForeignKey("Saga", models.DO_NOTHING, null=True, db_constraint=False, db_index=False)
    letter = models.ForeignKey("DeadLetter", models.DO_NOTHING, null=True, db_constraint=False, db_index=False)
    """Set on each attempt of a dead letter."""
    outcome = models.TextField()
    """What came of matching it: see `domain.event.MatchResult`, `PLACED` and `SAMPLE`."""
    reason = AnyText()
    """Why it is unmatched or unreadable."""
    key = models.BinaryField(null=True)
    value = models.BinaryField(null=True)
    """Read it through `record_rows`, since it may be compressed."""
    value_length = models.SmallIntegerField(null=True)
    """Set where `value` is a frame of `compression`: the length of the record's own value."""
    headers = models.BinaryField(null=True)
    awaited_partition = models.TextField(null=True)
    """With `awaited_offset`, the position that a dead letter names, as long as its original is not stored."""
    awaited_offset = models.BigIntegerField(null=True)

    class Meta:
        db_table = "monitor_record"
        indexes = [
            models.Index(fields=["saga", "time"], name="record_of_saga", condition=Q(saga__isnull=False)),
            models.Index(fields=["letter"], name="record_of_letter", condition=Q(letter__isnull=False)),
            models.Index(fields=["outcome", "id"], name="record_loose", condition=Q(saga__isnull=True)),
            models.Index(
                fields=["awaited_partition", "awaited_offset"],
                name="record_awaiting",
                condition=Q(awaited_partition__isnull=False),
            ),
        ]

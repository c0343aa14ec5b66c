"""Defines what is known of the services' consumer groups."""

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
    """Null where the cluster does not list the group."""
    offsets = models.JSONField(default=dict)
    """By topic, a list with the fields of a `PartitionProgress` for each partition."""
    checked_at = models.BigIntegerField(default=0)
    """When `offsets` were last read."""
    problem = AnyText(default="")
    """Why the last try to read them failed."""

    class Meta:
        db_table = "monitor_consumer_group"

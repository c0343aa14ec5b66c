"""Defines what the store knows of itself: its identity, its definitions and the rebuild under way."""

from enum import StrEnum

from django.db import models

from saga_monitor.store.columns import AnyText


class Installation(models.Model):
    """The one row about the store itself."""

    uid = models.TextField()
    """Random. It names this store's consumer group and its group in the channel layer."""
    created_at = models.BigIntegerField()
    definitions_version = models.BigIntegerField(default=0)
    """Rises with every change of the definitions, which tells each process to load them again."""

    class Meta:
        db_table = "monitor_installation"


class StoredDefinition(models.Model):
    """A saga type's definition file. Every process reads the definitions from here, so all judge by the same."""

    name = AnyText(primary_key=True)
    file_name = AnyText()
    text = AnyText()
    topic_prefix = models.TextField()
    attachments = models.BinaryField()
    """The files that the definition refers to, such as schemas, as MessagePack."""
    retired = models.BooleanField(default=False)
    """Its file is gone. Its sagas can still be read, but are no longer followed."""
    installed_at = models.BigIntegerField()

    class Meta:
        db_table = "monitor_definition"


class RebuildPhase(StrEnum):
    """The phases of a rebuild, in their order. One that needs no new matching has only the last."""

    ALIASES = "aliases"
    """The links between a saga's ids are worked out again."""
    RECORDS = "records"
    """Each record is matched again, and moved to its sagas."""
    SAGAS = "sagas"
    """Each saga is judged again, after a new fold if its records were matched again."""


class Rebuild(models.Model):
    """The progress of a rebuild. The one row exists only while stored records are being folded again."""

    types = models.JSONField()
    """The names of the saga types that are being rebuilt."""
    rematch = models.BooleanField()
    """Whether records are matched again. False where only timeouts and the like changed, so the summaries hold."""
    phase = models.TextField()
    """A value of `RebuildPhase`."""
    cursor = models.BigIntegerField(default=0)
    """The id of the last record or saga that this phase has done."""
    last_record = models.BigIntegerField()
    """The id of the newest record when the rebuild began. Ingest matches later ones by the new definitions."""

    class Meta:
        db_table = "monitor_rebuild"

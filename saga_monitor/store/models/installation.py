from django.db import models

from saga_monitor.store.columns import AnyText


class Installation(models.Model):
    """The one row about the store itself."""

    uid = models.TextField()
    created_at = models.BigIntegerField()
    definitions_version = models.BigIntegerField(default=0)

    class Meta:
        db_table = "monitor_installation"


class StoredDefinition(models.Model):
    """Every process reads the definitions from here, so all of them judge by the same."""

    name = AnyText(primary_key=True)
    file_name = AnyText()
    text = AnyText()
    topic_prefix = models.TextField()
    attachments = models.BinaryField()
    retired = models.BooleanField(default=False)
    """Its file is gone. Its sagas can still be read, but are no longer followed."""
    installed_at = models.BigIntegerField()

    class Meta:
        db_table = "monitor_definition"


class Rebuild(models.Model):
    """Present while stored records are being folded again. It says how far that has come."""

    types = models.JSONField()
    rematch = models.BooleanField()
    """False where only timeouts and the like changed, so that the stored summaries still hold."""
    phase = models.TextField()
    cursor = models.BigIntegerField(default=0)
    last_record = models.BigIntegerField()

    class Meta:
        db_table = "monitor_rebuild"

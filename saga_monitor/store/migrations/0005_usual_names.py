"""Renames models and fields in Python only. Every table, column and stored value stays as it is."""

from django.db import migrations, models

from saga_monitor.store.columns import AnyText

MODELS = {"Send": "OutboxMessage", "Action": "AuditEntry", "Tally": "StoredCounter", "Audience": "TopicConsumers"}
FIELDS = [
    ("topic", "watermark", models.BigIntegerField(default=0, db_column="read_to")),
    ("topic", "checked_at", models.BigIntegerField(default=0, db_column="surveyed_at")),
    ("saga", "bookkeeping", models.BinaryField(default=b"", db_column="ledger")),
    ("tombstone", "bookkeeping", models.BinaryField(db_column="ledger")),
    ("bulkitem", "skip_reason", AnyText(default="", db_column="why")),
]


class Migration(migrations.Migration):
    dependencies = [("store", "0004_letter_groups")]
    operations = [
        migrations.SeparateDatabaseAndState(
            state_operations=[
                *(migrations.RenameModel(old, new) for old, new in MODELS.items()),
                *(migrations.RenameField(model, field.db_column, name) for model, name, field in FIELDS),
                *(migrations.AlterField(model, name, field) for model, name, field in FIELDS),
                migrations.AlterField(
                    "outboxmessage",
                    "action",
                    models.OneToOneField("store.auditentry", models.PROTECT, related_name="message"),
                ),
            ]
        )
    ]

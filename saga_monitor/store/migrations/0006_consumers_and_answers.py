"""Adds the consumer groups' progress, the answer that closed each letter, previews, and the kind of each actor."""

import saga_monitor.store.columns
from django.db import migrations, models


def fill_new_columns(apps, schema_editor):
    letters = apps.get_model("store", "DeadLetter").objects
    # The time of a resolution that has lapsed is not stored, so the letter's last change stands in for it.
    letters.filter(mark="resolved").update(resolved_at=models.F("changed_at"))
    apps.get_model("store", "BulkItem").objects.filter(quiet_for__gt=0).update(timeout=models.F("quiet_for"))
    # A letter's answer follows from its saga's signals and definition. The next sweep of these sagas stores it.
    answered = letters.filter(traffic="recovered", saga__isnull=False).values("saga_id")
    apps.get_model("store", "Saga").objects.filter(id__in=answered).update(due_at=0)


class Migration(migrations.Migration):
    dependencies = [
        ("store", "0005_usual_names"),
    ]

    operations = [
        migrations.CreateModel(
            name="ConsumerGroup",
            fields=[
                ("name", saga_monitor.store.columns.AnyText(primary_key=True, serialize=False)),
                ("has_members", models.BooleanField(null=True)),
                ("offsets", models.JSONField(default=dict)),
                ("checked_at", models.BigIntegerField(default=0)),
                ("problem", saga_monitor.store.columns.AnyText(default="")),
            ],
            options={
                "db_table": "monitor_consumer_group",
            },
        ),
        migrations.CreateModel(
            name="StoredPreview",
            fields=[
                ("as_of", models.BigIntegerField(primary_key=True, serialize=False)),
                ("letter_ids", models.JSONField()),
                ("skipped", models.JSONField(default=dict)),
            ],
            options={
                "db_table": "monitor_preview",
            },
        ),
        migrations.AddField(
            model_name="auditentry",
            name="actor_kind",
            field=models.TextField(null=True),
        ),
        migrations.AddField(
            model_name="bulkitem",
            name="read_at",
            field=models.BigIntegerField(null=True),
        ),
        migrations.AddField(
            model_name="bulkitem",
            name="timeout",
            field=models.BigIntegerField(default=0),
        ),
        migrations.AddField(
            model_name="bulkretry",
            name="actor_kind",
            field=models.TextField(null=True),
        ),
        migrations.AddField(
            model_name="bulkretry",
            name="step_failed",
            field=models.IntegerField(default=0),
        ),
        migrations.AddField(
            model_name="bulkretry",
            name="usual_failure_share",
            field=models.FloatField(default=0),
        ),
        migrations.AddField(
            model_name="deadletter",
            name="altered",
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name="deadletter",
            name="answer",
            field=models.TextField(default=""),
        ),
        migrations.AddField(
            model_name="deadletter",
            name="resolved_at",
            field=models.BigIntegerField(null=True),
        ),
        migrations.AddField(
            model_name="outboxmessage",
            name="awaits_offsets",
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name="topicconsumers",
            name="checked_at",
            field=models.BigIntegerField(default=0),
        ),
        migrations.RunPython(fill_new_columns, migrations.RunPython.noop),
    ]

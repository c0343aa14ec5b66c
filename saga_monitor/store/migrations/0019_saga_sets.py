"""Lets a preview count sagas, and ties each saga's audit entry to the action on many that it is a part of."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("store", "0018_incidents")]

    operations = [
        migrations.AddField("storedpreview", "saga_marks", models.JSONField(default=dict)),
        migrations.AddField("storedpreview", "skipped_sagas", models.JSONField(default=dict)),
        migrations.AddField("auditentry", "part_of", models.UUIDField(null=True)),
        migrations.AddIndex(
            "auditentry",
            models.Index(fields=["part_of"], name="action_parts", condition=models.Q(part_of__isnull=False)),
        ),
    ]

"""Lets a dead letter await its original. The index has only those letters, so other records do not pay for it."""

from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("store", "0007_stuck_causes")]

    operations = [
        migrations.AddField(model_name="storedrecord", name="awaited_partition", field=models.TextField(null=True)),
        migrations.AddField(model_name="storedrecord", name="awaited_offset", field=models.BigIntegerField(null=True)),
        migrations.AddIndex(
            model_name="storedrecord",
            index=models.Index(
                condition=models.Q(("awaited_partition__isnull", False)),
                fields=["awaited_partition", "awaited_offset"],
                name="record_awaiting",
            ),
        ),
    ]

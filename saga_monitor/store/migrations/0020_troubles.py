"""Adds the troubles that processes report, and the records that are set aside."""

import django.db.models.deletion
from django.db import migrations, models

import saga_monitor.store.columns


class Migration(migrations.Migration):
    dependencies = [
        ("store", "0019_saga_sets"),
    ]

    operations = [
        migrations.CreateModel(
            name="SetAsideRecord",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("offset", models.BigIntegerField()),
                ("timestamp", models.BigIntegerField(null=True)),
                ("time", models.BigIntegerField()),
                ("sagas", models.BinaryField()),
                ("cause", models.TextField()),
                ("set_aside_at", models.BigIntegerField()),
                ("retry_at", models.BigIntegerField()),
                ("key", models.BinaryField(null=True)),
                ("value", models.BinaryField(null=True)),
                ("headers", models.BinaryField(null=True)),
                (
                    "stream",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="store.stream",
                    ),
                ),
            ],
            options={
                "db_table": "monitor_set_aside_record",
            },
        ),
        migrations.CreateModel(
            name="Trouble",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("kind", models.TextField()),
                ("subject", models.TextField()),
                ("text", saga_monitor.store.columns.AnyText()),
                ("until", models.BigIntegerField()),
            ],
            options={
                "db_table": "monitor_trouble",
                "constraints": [models.UniqueConstraint(fields=("kind", "subject"), name="trouble_once")],
            },
        ),
    ]

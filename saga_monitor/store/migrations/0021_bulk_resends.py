"""Lets a bulk action re-send the records that stuck sagas wait on."""

import django.db.models.deletion
from django.db import migrations, models

import saga_monitor.store.columns


class Migration(migrations.Migration):
    dependencies = [
        ("store", "0020_troubles"),
    ]

    operations = [
        migrations.AddField(
            model_name="bulkitem",
            name="item",
            field=saga_monitor.store.columns.AnyText(db_default="", default=""),
        ),
        migrations.AddField(
            model_name="bulkitem",
            name="record",
            field=models.ForeignKey(
                db_constraint=False,
                null=True,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="+",
                to="store.storedrecord",
            ),
        ),
        migrations.AddField(
            model_name="bulkitem",
            name="saga",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="+",
                to="store.saga",
            ),
        ),
        migrations.AddField(
            model_name="bulkitem",
            name="saga_version",
            field=models.BigIntegerField(db_default=0, default=0),
        ),
        migrations.AddField(
            model_name="bulkitem",
            name="step",
            field=saga_monitor.store.columns.AnyText(db_default="", default=""),
        ),
        migrations.AddField(
            model_name="bulkitem",
            name="undoing",
            field=models.BooleanField(db_default=False, default=False),
        ),
        migrations.AddField(
            model_name="bulkretry",
            name="kind",
            field=models.TextField(db_default="retry", default="retry"),
        ),
        migrations.AddField(
            model_name="outboxmessage",
            name="skip_reason",
            field=models.TextField(db_default="", default=""),
        ),
        migrations.AlterField(
            model_name="bulkitem",
            name="letter",
            field=models.ForeignKey(
                db_constraint=False,
                null=True,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="bulk_items",
                to="store.deadletter",
            ),
        ),
        migrations.AddConstraint(
            model_name="bulkitem",
            constraint=models.UniqueConstraint(
                condition=models.Q(("state__in", ("waiting", "awaiting"))),
                fields=("record",),
                name="one_bulk_resend",
            ),
        ),
    ]

"""Gives a saga its amount, dimensions, failure and stuck periods, and has the stored sagas rebuilt to get them."""

import django.db.models.deletion
import saga_monitor.store.columns
from django.db import migrations, models


def request_rebuild(apps, schema_editor):
    """Have every followed type rebuilt from its records. A rebuild that is under way begins again."""
    last_record = apps.get_model("store", "StoredRecord").objects.aggregate(last=models.Max("id"))["last"]
    followed = apps.get_model("store", "StoredDefinition").objects.filter(retired=False)
    types = sorted(followed.values_list("name", flat=True))
    if types and last_record is not None:
        progress = {"types": types, "rematch": True, "phase": "aliases", "cursor": 0, "last_record": last_record}
        apps.get_model("store", "Rebuild").objects.update_or_create(pk=1, defaults=progress)


class Migration(migrations.Migration):

    dependencies = [
        ('store', '0017_resumed_runs'),
    ]

    operations = [
        migrations.AddField(
            model_name='saga',
            name='amount',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.AddField(
            model_name='saga',
            name='currency',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.AddField(
            model_name='saga',
            name='dimensions',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.AddField(
            model_name='saga',
            name='error',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.AddField(
            model_name='saga',
            name='error_group',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.AddField(
            model_name='saga',
            name='failed_step',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.AddField(
            model_name='saga',
            name='failure_kind',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.AddField(
            model_name='saga',
            name='resolved_as',
            field=saga_monitor.store.columns.AnyText(null=True),
        ),
        migrations.CreateModel(
            name='StuckPeriod',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('saga_type', saga_monitor.store.columns.AnyText()),
                ('steps', saga_monitor.store.columns.AnyText()),
                ('began', models.BigIntegerField()),
                ('ended', models.BigIntegerField(null=True)),
                ('saga', models.ForeignKey(db_constraint=False, on_delete=django.db.models.deletion.DO_NOTHING, related_name='stuck_periods', to='store.saga')),
            ],
            options={
                'db_table': 'monitor_stuck_period',
                'indexes': [models.Index(fields=['ended', 'began'], name='stuck_period_by_end')],
            },
        ),
        migrations.AddIndex(
            model_name='saga',
            index=models.Index(condition=models.Q(('failed_step__isnull', False)), fields=['failed_step', 'started_at'], name='saga_by_failure'),
        ),
        migrations.AddIndex(
            model_name='saga',
            index=models.Index(condition=models.Q(('error_group__isnull', False)), fields=['error_group', 'started_at'], name='saga_by_error'),
        ),
        migrations.RunPython(request_rebuild, migrations.RunPython.noop),
    ]

"""Adds the causes of stuck sagas, and the movement of the consumer groups' offsets."""

import django.db.models.deletion
import saga_monitor.store.columns
from django.db import migrations, models


class Migration(migrations.Migration):

    dependencies = [
        ('store', '0006_consumers_and_answers'),
    ]

    operations = [
        migrations.AddField(
            model_name='consumergroup',
            name='movements',
            field=models.JSONField(default=dict),
        ),
        migrations.CreateModel(
            name='StuckQueue',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('saga_type', saga_monitor.store.columns.AnyText()),
                ('state', saga_monitor.store.columns.AnyText()),
                ('step', saga_monitor.store.columns.AnyText()),
                ('awaited_step', saga_monitor.store.columns.AnyText()),
                ('evidence', models.TextField()),
                ('stream', models.ForeignKey(db_constraint=False, db_index=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, to='store.stream')),
            ],
            options={
                'db_table': 'monitor_stuck_queue',
            },
        ),
        migrations.CreateModel(
            name='StuckCause',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('start', models.BigIntegerField()),
                ('end', models.BigIntegerField()),
                ('sagas', models.IntegerField()),
                ('judged_at', models.BigIntegerField()),
                ('kind', models.TextField()),
                ('summary', saga_monitor.store.columns.AnyText()),
                ('detail', saga_monitor.store.columns.AnyText()),
                ('group', saga_monitor.store.columns.AnyText(null=True)),
                ('head_offset', models.BigIntegerField(null=True)),
                ('head_saga_type', saga_monitor.store.columns.AnyText(null=True)),
                ('head_saga_id', saga_monitor.store.columns.AnyText(null=True)),
                ('queue', models.ForeignKey(db_constraint=False, on_delete=django.db.models.deletion.DO_NOTHING, related_name='causes', to='store.stuckqueue')),
            ],
            options={
                'db_table': 'monitor_stuck_cause',
            },
        ),
        migrations.CreateModel(
            name='StuckStep',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('saga_version', models.BigIntegerField()),
                ('progress_at', models.BigIntegerField()),
                ('offset', models.BigIntegerField(default=0)),
                ('queue', models.ForeignKey(db_constraint=False, db_index=False, on_delete=django.db.models.deletion.DO_NOTHING, related_name='steps', to='store.stuckqueue')),
                ('record', models.ForeignKey(db_constraint=False, db_index=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, related_name='+', to='store.storedrecord')),
                ('saga', models.ForeignKey(db_constraint=False, db_index=False, on_delete=django.db.models.deletion.DO_NOTHING, related_name='+', to='store.saga')),
            ],
            options={
                'db_table': 'monitor_stuck_step',
                'indexes': [models.Index(fields=['saga', 'saga_version'], name='stuck_step_of_saga'), models.Index(fields=['queue', 'offset'], name='stuck_step_in_queue')],
            },
        ),
    ]

"""Adds the locks on ids, and what tombstones share. Stored tombstones stay as they are."""

from django.db import migrations, models

import saga_monitor.store.columns


def make_locks_cheap(apps, schema_editor):
    """The table never holds a committed row, so it needs no log. To shrink it, a vacuum would stop its writers."""
    if schema_editor.connection.vendor == "postgresql":
        schema_editor.execute("ALTER TABLE monitor_id_lock SET UNLOGGED, SET (vacuum_truncate = false)")


class Migration(migrations.Migration):

    dependencies = [
        ('store', '0022_compression'),
    ]

    operations = [
        migrations.CreateModel(
            name='IdLock',
            fields=[
                ('key', models.BigIntegerField(primary_key=True, serialize=False)),
            ],
            options={
                'db_table': 'monitor_id_lock',
            },
        ),
        migrations.CreateModel(
            name='TombstoneLayout',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('digest', saga_monitor.store.columns.AnyText(unique=True)),
                ('content', models.BinaryField()),
            ],
            options={
                'db_table': 'monitor_tombstone_layout',
            },
        ),
        migrations.RunPython(make_locks_cheap, migrations.RunPython.noop),
    ]

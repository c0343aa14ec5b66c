"""Counts the unmatched records that are stored already, and drops an index of the tombstones that no query uses."""

from django.db import migrations

_SIZE = 'coalesce(value_length, length(value), 0) + coalesce(length("key"), 0) + coalesce(length(headers), 0)'


def count_unmatched(apps, schema_editor):
    counter = apps.get_model("store", "StoredCounter")
    with schema_editor.connection.cursor() as cursor:
        cursor.execute(
            f"SELECT topic, count(*), sum({_SIZE}) FROM monitor_record JOIN monitor_stream ON monitor_stream.id = stream_id"
            " WHERE saga_id IS NULL AND outcome = 'unmatched' GROUP BY topic"
        )
        topics = cursor.fetchall()
    counter.objects.bulk_create(
        counter(name="unmatched_stored", subject=topic, label=label, detail="", value=int(value))
        for topic, rows, size in topics
        for label, value in (("rows", rows), ("bytes", size))
    )


def drop_pattern_index(apps, schema_editor):
    """On PostgreSQL, Django gives a text key a second index, for LIKE."""
    if schema_editor.connection.vendor == "postgresql":
        name = schema_editor._create_index_name("monitor_tombstone", ["digest"], suffix="_like")
        schema_editor.execute(f"DROP INDEX IF EXISTS {schema_editor.quote_name(name)}")


class Migration(migrations.Migration):

    dependencies = [
        ('store', '0023_id_locks_and_layouts'),
    ]

    operations = [
        migrations.RunPython(count_unmatched),
        migrations.RunPython(drop_pattern_index),
    ]

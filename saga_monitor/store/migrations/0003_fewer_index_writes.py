"""Lets PostgreSQL rewrite a saga's row in its own page, with no index touched, while its state stays the same."""

from django.db import migrations, models


def note_stuck_sagas(apps, schema_editor):
    apps.get_model("store", "Saga").objects.filter(stuck=True).update(stuck_from=models.F("progress_at"))


def leave_room_in_pages(apps, schema_editor):
    if schema_editor.connection.vendor == "postgresql":
        schema_editor.execute("ALTER TABLE monitor_saga SET (fillfactor = 70)")


class Migration(migrations.Migration):
    dependencies = [("store", "0002_audit_is_final")]
    operations = [
        migrations.RemoveIndex("saga", "saga_stuck_longest"),
        migrations.AddField("saga", "stuck_from", models.BigIntegerField(null=True)),
        migrations.RunPython(note_stuck_sagas, migrations.RunPython.noop),
        migrations.AddIndex(
            "saga",
            models.Index(
                fields=["type", "state", "stuck_from"], name="saga_stuck_longest", condition=models.Q(stuck=True)
            ),
        ),
        migrations.RunPython(leave_room_in_pages, migrations.RunPython.noop),
    ]

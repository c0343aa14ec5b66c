"""Counts each group's waiting letters as they change, so that no page has to read them all."""

from django.db import migrations, models

WAITING = models.Q(status__in=("open", "retrying", "unconfirmed", "poisoned"))


def count_waiting_letters(apps, schema_editor):
    letters, tally = apps.get_model("store", "DeadLetter").objects, apps.get_model("store", "Tally")
    groups = letters.filter(WAITING).values_list("saga_type", "group").annotate(models.Count("id"))
    rows = [tally(name="waiting_letters", subject=type_, label=group, detail="", value=n) for type_, group, n in groups]
    tally.objects.bulk_create(rows, batch_size=500)


def forget_counts(apps, schema_editor):
    apps.get_model("store", "Tally").objects.filter(name="waiting_letters").delete()


class Migration(migrations.Migration):
    dependencies = [("store", "0003_fewer_index_writes")]
    operations = [
        migrations.RemoveIndex("deadletter", "letter_by_group"),
        migrations.AddIndex("deadletter", models.Index(fields=["group", "status"], name="letter_by_group")),
        migrations.AddIndex(
            "deadletter",
            models.Index(fields=["group", "first_at", "id"], name="letter_first_waiting", condition=WAITING),
        ),
        migrations.AddIndex(
            "deadletter", models.Index(fields=["group", "last_at"], name="letter_last_waiting", condition=WAITING)
        ),
        migrations.RunPython(count_waiting_letters, forget_counts),
    ]

"""Indexes claimed letters, the order by amount, and the amounts of the sagas that have a waiting letter."""

import django.db.models.functions.comparison
from django.db import migrations, models


class Migration(migrations.Migration):

    dependencies = [
        ('store', '0024_unmatched_gauges'),
    ]

    operations = [
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(condition=models.Q(('claimed_by__gt', '')), fields=['claimed_by'], name='letter_claimed'),
        ),
        migrations.AddIndex(
            model_name='saga',
            index=models.Index('state', 'type', 'currency', models.OrderBy(django.db.models.functions.comparison.Cast(models.F('amount'), models.DecimalField(decimal_places=18, max_digits=36)), descending=True), models.OrderBy(models.F('id'), descending=True), condition=models.Q(('amount__isnull', False)), name='saga_by_amount'),
        ),
        migrations.AddIndex(
            model_name='saga',
            index=models.Index(condition=models.Q(('dead_letters__gt', 0)), fields=['id', 'type', 'currency', 'amount'], name='saga_with_letters'),
        ),
    ]

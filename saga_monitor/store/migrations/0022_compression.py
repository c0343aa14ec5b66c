"""Adds what compression needs. Stored records and sagas stay as they are, and no table is rewritten."""

from django.db import migrations, models


class Migration(migrations.Migration):

    dependencies = [
        ('store', '0021_bulk_resends'),
    ]

    operations = [
        migrations.CreateModel(
            name='CompressionDictionary',
            fields=[
                ('id', models.IntegerField(primary_key=True, serialize=False)),
                ('kind', models.TextField()),
                ('content', models.BinaryField(null=True)),
                ('renew_at', models.BigIntegerField()),
            ],
            options={
                'db_table': 'monitor_compression_dictionary',
            },
        ),
        migrations.AddField(
            model_name='storedrecord',
            name='value_length',
            field=models.SmallIntegerField(null=True),
        ),
    ]

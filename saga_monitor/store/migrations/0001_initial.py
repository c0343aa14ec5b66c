import django.db.models.deletion
import saga_monitor.store.columns
import uuid
from django.db import migrations, models


class Migration(migrations.Migration):

    initial = True

    dependencies = [
    ]

    operations = [
        migrations.CreateModel(
            name='Account',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('password', models.CharField(max_length=128, verbose_name='password')),
                ('last_login', models.DateTimeField(blank=True, null=True, verbose_name='last login')),
                ('name', saga_monitor.store.columns.AnyText(unique=True)),
                ('role', models.TextField()),
                ('is_active', models.BooleanField(default=True)),
                ('identity', saga_monitor.store.columns.AnyText(null=True, unique=True)),
            ],
            options={
                'db_table': 'monitor_account',
            },
        ),
        migrations.CreateModel(
            name='Audience',
            fields=[
                ('topic', models.TextField(primary_key=True, serialize=False)),
                ('groups', models.JSONField(default=list)),
                ('problem', saga_monitor.store.columns.AnyText(default='')),
            ],
            options={
                'db_table': 'monitor_audience',
            },
        ),
        migrations.CreateModel(
            name='BulkRetry',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('actor', saga_monitor.store.columns.AnyText()),
                ('reason', saga_monitor.store.columns.AnyText(default='')),
                ('group', models.TextField(default='')),
                ('rate', models.FloatField()),
                ('canary', models.IntegerField()),
                ('status', models.TextField(db_index=True, default='running')),
                ('note', saga_monitor.store.columns.AnyText(default='')),
                ('created_at', models.BigIntegerField()),
                ('began_at', models.BigIntegerField()),
                ('finished_at', models.BigIntegerField(null=True)),
                ('total', models.IntegerField(default=0)),
                ('awaiting', models.IntegerField(default=0)),
                ('recovered', models.IntegerField(default=0)),
                ('failed_again', models.IntegerField(default=0)),
                ('unconfirmed', models.IntegerField(default=0)),
                ('skipped_because', models.JSONField(default=dict)),
                ('canaries_left', models.IntegerField()),
                ('canary_failed_at', models.BigIntegerField(null=True)),
                ('slowest_canary', models.BigIntegerField(default=0)),
                ('recent', models.TextField(default='')),
                ('next_slot_at', models.BigIntegerField(default=0)),
            ],
            options={
                'db_table': 'monitor_bulk_retry',
            },
        ),
        migrations.CreateModel(
            name='Installation',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('uid', models.TextField()),
                ('created_at', models.BigIntegerField()),
                ('definitions_version', models.BigIntegerField(default=0)),
            ],
            options={
                'db_table': 'monitor_installation',
            },
        ),
        migrations.CreateModel(
            name='Rebuild',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('types', models.JSONField()),
                ('rematch', models.BooleanField()),
                ('phase', models.TextField()),
                ('cursor', models.BigIntegerField(default=0)),
                ('last_record', models.BigIntegerField()),
            ],
            options={
                'db_table': 'monitor_rebuild',
            },
        ),
        migrations.CreateModel(
            name='SignInLink',
            fields=[
                ('digest', models.TextField(primary_key=True, serialize=False)),
                ('expires_at', models.BigIntegerField()),
            ],
            options={
                'db_table': 'monitor_sign_in_link',
            },
        ),
        migrations.CreateModel(
            name='StoredDefinition',
            fields=[
                ('name', saga_monitor.store.columns.AnyText(primary_key=True, serialize=False)),
                ('file_name', saga_monitor.store.columns.AnyText()),
                ('text', saga_monitor.store.columns.AnyText()),
                ('topic_prefix', models.TextField()),
                ('attachments', models.BinaryField()),
                ('retired', models.BooleanField(default=False)),
                ('installed_at', models.BigIntegerField()),
            ],
            options={
                'db_table': 'monitor_definition',
            },
        ),
        migrations.CreateModel(
            name='Token',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('name', saga_monitor.store.columns.AnyText(unique=True)),
                ('role', models.TextField()),
                ('digest', models.TextField(unique=True)),
                ('created_at', models.BigIntegerField()),
            ],
            options={
                'db_table': 'monitor_token',
            },
        ),
        migrations.CreateModel(
            name='Tombstone',
            fields=[
                ('digest', saga_monitor.store.columns.AnyText(primary_key=True, serialize=False)),
                ('removed_at', models.BigIntegerField(db_index=True)),
                ('resolved_at', models.BigIntegerField(null=True)),
                ('ledger', models.BinaryField()),
            ],
            options={
                'db_table': 'monitor_tombstone',
            },
        ),
        migrations.CreateModel(
            name='Topic',
            fields=[
                ('name', models.TextField(primary_key=True, serialize=False)),
                ('kafka_id', models.TextField(default='')),
                ('incarnation', models.TextField(default='')),
                ('partitions', models.IntegerField(default=0)),
                ('surveyed_at', models.BigIntegerField(default=0)),
                ('read_to', models.BigIntegerField(default=0)),
                ('lag_records', models.BigIntegerField(default=0)),
                ('reachable', models.BooleanField(default=False)),
                ('problem', saga_monitor.store.columns.AnyText(default='')),
                ('read_problem', saga_monitor.store.columns.AnyText(default='')),
            ],
            options={
                'db_table': 'monitor_topic',
            },
        ),
        migrations.CreateModel(
            name='Action',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('uid', models.UUIDField(default=uuid.uuid4, unique=True)),
                ('time', models.BigIntegerField()),
                ('actor', saga_monitor.store.columns.AnyText()),
                ('action', models.TextField()),
                ('target', saga_monitor.store.columns.AnyText()),
                ('reason', saga_monitor.store.columns.AnyText(default='')),
                ('saga_type', saga_monitor.store.columns.AnyText(null=True)),
                ('saga_external_id', saga_monitor.store.columns.AnyText(null=True)),
                ('letter_id', models.BigIntegerField(db_index=True, null=True)),
                ('details', models.JSONField(default=dict)),
            ],
            options={
                'db_table': 'monitor_action',
                'indexes': [models.Index(fields=['saga_external_id'], name='action_by_saga'), models.Index(fields=['actor', 'id'], name='action_by_actor'), models.Index(fields=['action', 'id'], name='action_by_kind'), models.Index(fields=['time'], name='action_by_time')],
            },
        ),
        migrations.CreateModel(
            name='Alias',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('saga_type', saga_monitor.store.columns.AnyText()),
                ('alias', saga_monitor.store.columns.AnyText()),
                ('earlier_id', saga_monitor.store.columns.AnyText()),
            ],
            options={
                'db_table': 'monitor_alias',
                'indexes': [models.Index(fields=['earlier_id'], name='alias_by_earlier_id')],
                'constraints': [models.UniqueConstraint(fields=('alias', 'saga_type'), name='alias_once')],
            },
        ),
        migrations.CreateModel(
            name='RequestKey',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('actor', saga_monitor.store.columns.AnyText()),
                ('key', saga_monitor.store.columns.AnyText()),
                ('request', models.TextField()),
                ('answer', saga_monitor.store.columns.AnyText(default='')),
                ('created_at', models.BigIntegerField(db_index=True)),
            ],
            options={
                'db_table': 'monitor_request_key',
                'constraints': [models.UniqueConstraint(fields=('actor', 'key'), name='request_once')],
            },
        ),
        migrations.CreateModel(
            name='Rollup',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('grain', models.BigIntegerField()),
                ('series', saga_monitor.store.columns.AnyText()),
                ('start', models.BigIntegerField()),
                ('saga_type', saga_monitor.store.columns.AnyText()),
                ('label', saga_monitor.store.columns.AnyText()),
                ('bucket', models.IntegerField()),
                ('value', models.BigIntegerField()),
            ],
            options={
                'db_table': 'monitor_rollup',
                'constraints': [models.UniqueConstraint(fields=('grain', 'series', 'start', 'saga_type', 'label', 'bucket'), name='rollup_key')],
            },
        ),
        migrations.CreateModel(
            name='Saga',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('started_at', models.BigIntegerField(default=0)),
                ('progress_at', models.BigIntegerField(default=0)),
                ('stored_at', models.BigIntegerField()),
                ('expires_from', models.BigIntegerField(null=True)),
                ('moved_at', models.BigIntegerField(default=0)),
                ('judged_at', models.BigIntegerField(default=0)),
                ('due_at', models.BigIntegerField(null=True)),
                ('resolved_at', models.BigIntegerField(null=True)),
                ('version', models.BigIntegerField(default=0)),
                ('records', models.IntegerField(default=0)),
                ('dead_letters', models.IntegerField(default=0)),
                ('stuck', models.BooleanField(default=False)),
                ('type', saga_monitor.store.columns.AnyText()),
                ('external_id', saga_monitor.store.columns.AnyText()),
                ('state', saga_monitor.store.columns.AnyText(default='')),
                ('at_steps', saga_monitor.store.columns.AnyText(default='')),
                ('findings', saga_monitor.store.columns.AnyText(default='')),
                ('summary', models.BinaryField(default=b'')),
                ('ledger', models.BinaryField(default=b'')),
            ],
            options={
                'db_table': 'monitor_saga',
                'indexes': [models.Index(fields=['started_at'], name='saga_by_start'), models.Index(fields=['state', 'type', 'started_at'], name='saga_by_state'), models.Index(condition=models.Q(('stuck', True)), fields=['started_at'], name='saga_stuck'), models.Index(condition=models.Q(('stuck', True)), fields=['type', 'state', 'progress_at'], name='saga_stuck_longest'), models.Index(condition=models.Q(('due_at__isnull', False)), fields=['type', 'due_at'], name='saga_due'), models.Index(condition=models.Q(('expires_from__isnull', False)), fields=['expires_from'], name='saga_expiry')],
                'constraints': [models.UniqueConstraint(fields=('external_id', 'type'), name='saga_identity')],
            },
        ),
        migrations.CreateModel(
            name='DeadLetter',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('key', models.TextField(unique=True)),
                ('saga_type', saga_monitor.store.columns.AnyText(default='unknown')),
                ('saga_external_id', saga_monitor.store.columns.AnyText(null=True)),
                ('step', saga_monitor.store.columns.AnyText(default='')),
                ('source_topic', models.TextField(default='')),
                ('original_topic', models.TextField(null=True)),
                ('error', saga_monitor.store.columns.AnyText(default='')),
                ('cause', saga_monitor.store.columns.AnyText(default='')),
                ('group', models.TextField(default='')),
                ('attempts', models.IntegerField(default=0)),
                ('first_at', models.BigIntegerField(default=0)),
                ('last_at', models.BigIntegerField(default=0)),
                ('imported', models.BooleanField(default=False)),
                ('unplaced', models.BooleanField(default=False)),
                ('traffic', models.TextField(default='open')),
                ('mark', models.TextField(default='')),
                ('marked_attempts', models.IntegerField(null=True)),
                ('status', models.TextField(default='open')),
                ('changed_at', models.BigIntegerField(default=0)),
                ('answer_due_at', models.BigIntegerField(null=True)),
                ('send_problem', saga_monitor.store.columns.AnyText(default='')),
                ('claimed_by', saga_monitor.store.columns.AnyText(default='')),
                ('snoozed_until', models.BigIntegerField(null=True)),
                ('auto_retries', models.IntegerField(default=0)),
                ('auto_planned_for', models.IntegerField(default=0)),
                ('auto_due_at', models.BigIntegerField(null=True)),
                ('saga', models.ForeignKey(db_constraint=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, related_name='letters', to='store.saga')),
            ],
            options={
                'db_table': 'monitor_letter',
            },
        ),
        migrations.CreateModel(
            name='Send',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('step', saga_monitor.store.columns.AnyText(default='')),
                ('undoing', models.BooleanField(default=False)),
                ('topic', models.TextField()),
                ('partition', models.IntegerField(null=True)),
                ('key', models.BinaryField(null=True)),
                ('value', models.BinaryField(null=True)),
                ('headers', models.BinaryField(null=True)),
                ('as_given', models.BooleanField(default=False)),
                ('accepted_risks', models.JSONField(default=list)),
                ('earlier_mark', models.TextField(default='')),
                ('earlier_attempts', models.IntegerField(default=0)),
                ('state', models.TextField(default='queued')),
                ('requested_at', models.BigIntegerField()),
                ('not_before', models.BigIntegerField()),
                ('slot_at', models.BigIntegerField(null=True)),
                ('tries', models.IntegerField(default=0)),
                ('sender', models.BigIntegerField(null=True)),
                ('claimed_at', models.BigIntegerField(null=True)),
                ('ends_before', models.JSONField(default=dict)),
                ('absent_at', models.BigIntegerField(null=True)),
                ('finished_at', models.BigIntegerField(null=True)),
                ('sent_partition', models.IntegerField(null=True)),
                ('sent_offset', models.BigIntegerField(null=True)),
                ('problem', saga_monitor.store.columns.AnyText(default='')),
                ('action', models.OneToOneField(on_delete=django.db.models.deletion.PROTECT, to='store.action')),
                ('bulk', models.ForeignKey(db_constraint=False, db_index=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, to='store.bulkretry')),
                ('letter', models.ForeignKey(null=True, on_delete=django.db.models.deletion.CASCADE, related_name='sends', to='store.deadletter')),
                ('saga', models.ForeignKey(db_constraint=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, related_name='+', to='store.saga')),
            ],
            options={
                'db_table': 'monitor_send',
            },
        ),
        migrations.CreateModel(
            name='BulkItem',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('state', saga_monitor.store.columns.AnyText(default='waiting')),
                ('why', saga_monitor.store.columns.AnyText(default='')),
                ('quiet_for', models.BigIntegerField(default=0)),
                ('bulk', models.ForeignKey(db_index=False, on_delete=django.db.models.deletion.CASCADE, related_name='items', to='store.bulkretry')),
                ('letter', models.ForeignKey(db_constraint=False, on_delete=django.db.models.deletion.CASCADE, related_name='bulk_items', to='store.deadletter')),
                ('send', models.ForeignKey(db_constraint=False, db_index=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, related_name='+', to='store.send')),
            ],
            options={
                'db_table': 'monitor_bulk_item',
            },
        ),
        migrations.CreateModel(
            name='StoredRecord',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('offset', models.BigIntegerField()),
                ('timestamp', models.BigIntegerField(null=True)),
                ('time', models.BigIntegerField()),
                ('stored_at', models.BigIntegerField()),
                ('outcome', models.TextField()),
                ('reason', saga_monitor.store.columns.AnyText()),
                ('key', models.BinaryField(null=True)),
                ('value', models.BinaryField(null=True)),
                ('headers', models.BinaryField(null=True)),
                ('letter', models.ForeignKey(db_constraint=False, db_index=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, to='store.deadletter')),
                ('saga', models.ForeignKey(db_constraint=False, db_index=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, to='store.saga')),
            ],
            options={
                'db_table': 'monitor_record',
            },
        ),
        migrations.AddField(
            model_name='deadletter',
            name='original_record',
            field=models.ForeignKey(db_constraint=False, db_index=False, null=True, on_delete=django.db.models.deletion.DO_NOTHING, related_name='+', to='store.storedrecord'),
        ),
        migrations.CreateModel(
            name='Stream',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('source', models.TextField()),
                ('topic', saga_monitor.store.columns.AnyText()),
                ('incarnation', models.TextField()),
                ('partition', models.IntegerField()),
                ('position', models.BigIntegerField(default=-1)),
                ('last_time', models.BigIntegerField(null=True)),
            ],
            options={
                'db_table': 'monitor_stream',
                'constraints': [models.UniqueConstraint(fields=('source', 'topic', 'incarnation', 'partition'), name='stream')],
            },
        ),
        migrations.AddField(
            model_name='storedrecord',
            name='stream',
            field=models.ForeignKey(db_constraint=False, db_index=False, on_delete=django.db.models.deletion.DO_NOTHING, to='store.stream'),
        ),
        migrations.CreateModel(
            name='Tally',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('name', saga_monitor.store.columns.AnyText()),
                ('subject', saga_monitor.store.columns.AnyText()),
                ('label', saga_monitor.store.columns.AnyText()),
                ('detail', saga_monitor.store.columns.AnyText()),
                ('value', models.BigIntegerField()),
            ],
            options={
                'db_table': 'monitor_tally',
                'constraints': [models.UniqueConstraint(fields=('name', 'subject', 'label', 'detail'), name='tally_key')],
            },
        ),
        migrations.CreateModel(
            name='Finding',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('saga_type', saga_monitor.store.columns.AnyText()),
                ('kind', saga_monitor.store.columns.AnyText()),
                ('raised_at', models.BigIntegerField()),
                ('acknowledged_at', models.BigIntegerField(null=True)),
                ('acknowledged_by', saga_monitor.store.columns.AnyText(default='')),
                ('saga', models.ForeignKey(db_constraint=False, db_index=False, on_delete=django.db.models.deletion.DO_NOTHING, related_name='finding_rows', to='store.saga')),
            ],
            options={
                'db_table': 'monitor_finding',
                'indexes': [models.Index(fields=['kind', 'saga_type', 'acknowledged_at'], name='finding_by_kind')],
                'constraints': [models.UniqueConstraint(fields=('saga', 'kind'), name='finding_once')],
            },
        ),
        migrations.CreateModel(
            name='SearchTerm',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('field', saga_monitor.store.columns.AnyText()),
                ('value', saga_monitor.store.columns.AnyText()),
                ('saga', models.ForeignKey(db_constraint=False, on_delete=django.db.models.deletion.DO_NOTHING, related_name='terms', to='store.saga')),
            ],
            options={
                'db_table': 'monitor_search_term',
                'indexes': [models.Index(fields=['value'], name='term_by_value')],
            },
        ),
        migrations.AddIndex(
            model_name='send',
            index=models.Index(fields=['state', 'not_before'], name='send_by_state'),
        ),
        migrations.AddConstraint(
            model_name='send',
            constraint=models.UniqueConstraint(condition=models.Q(('state__in', ('queued', 'sending'))), fields=('letter',), name='one_send'),
        ),
        migrations.AddConstraint(
            model_name='send',
            constraint=models.UniqueConstraint(condition=models.Q(('state__in', ('queued', 'sending'))), fields=('saga', 'step'), name='one_resend'),
        ),
        migrations.AddIndex(
            model_name='bulkitem',
            index=models.Index(fields=['bulk', 'state', 'id'], name='item_by_state'),
        ),
        migrations.AddIndex(
            model_name='bulkitem',
            index=models.Index(fields=['bulk', 'id'], name='item_of_bulk'),
        ),
        migrations.AddConstraint(
            model_name='bulkitem',
            constraint=models.UniqueConstraint(condition=models.Q(('state__in', ('waiting', 'awaiting'))), fields=('letter',), name='one_bulk'),
        ),
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(fields=['status', 'saga_type', 'first_at'], name='letter_by_status'),
        ),
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(fields=['group', 'status', 'first_at', 'last_at'], name='letter_by_group'),
        ),
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(fields=['status', 'id'], name='letter_newest'),
        ),
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(condition=models.Q(('snoozed_until__isnull', False)), fields=['snoozed_until'], name='letter_snoozed'),
        ),
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(condition=models.Q(('auto_due_at__isnull', False)), fields=['auto_due_at'], name='letter_auto_due'),
        ),
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(condition=models.Q(('attempts__gt', models.F('auto_planned_for'))), fields=['source_topic', 'status'], name='letter_unplanned'),
        ),
        migrations.AddIndex(
            model_name='deadletter',
            index=models.Index(condition=models.Q(('answer_due_at__isnull', False)), fields=['answer_due_at'], name='letter_due'),
        ),
        migrations.AddIndex(
            model_name='storedrecord',
            index=models.Index(condition=models.Q(('saga__isnull', False)), fields=['saga', 'time'], name='record_of_saga'),
        ),
        migrations.AddIndex(
            model_name='storedrecord',
            index=models.Index(condition=models.Q(('letter__isnull', False)), fields=['letter'], name='record_of_letter'),
        ),
        migrations.AddIndex(
            model_name='storedrecord',
            index=models.Index(condition=models.Q(('saga__isnull', True)), fields=['outcome', 'id'], name='record_loose'),
        ),
    ]

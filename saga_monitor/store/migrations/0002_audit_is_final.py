"""The database itself refuses to change or remove an entry of the audit log.

SQLite drops a table's triggers when a migration rebuilds it: such a migration must create them again.
"""

from django.db import migrations

REFUSAL = "'The audit log cannot be changed.'"
CREATE = {
    "postgresql": [
        "CREATE FUNCTION monitor_action_is_final() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN RAISE EXCEPTION {REFUSAL}; END $$",
        "CREATE TRIGGER monitor_action_is_final BEFORE UPDATE OR DELETE OR TRUNCATE ON monitor_action "
        "FOR EACH STATEMENT EXECUTE FUNCTION monitor_action_is_final()",
    ],
    "sqlite": [
        f"CREATE TRIGGER monitor_action_no_{change} BEFORE {change} ON monitor_action "
        f"BEGIN SELECT RAISE(ABORT, {REFUSAL}); END"
        for change in ("update", "delete")
    ],
}
DROP = {
    "postgresql": ["DROP FUNCTION monitor_action_is_final() CASCADE"],
    "sqlite": [f"DROP TRIGGER monitor_action_no_{change}" for change in ("update", "delete")],
}


def running(statements):
    def run(apps, schema_editor):
        connection = schema_editor.connection
        # Django empties a test database's tables between tests.
        if connection.settings_dict["NAME"] == connection.settings_dict["TEST"]["NAME"]:
            return
        for statement in statements[connection.vendor]:
            schema_editor.execute(statement)

    return run


class Migration(migrations.Migration):
    dependencies = [("store", "0001_initial")]
    operations = [migrations.RunPython(running(CREATE), running(DROP))]

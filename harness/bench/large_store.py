"""Makes a store many times as large by copying its sagas under other ids, into earlier times."""

from typing import Any

from harness.bench.environment import scalar
from saga_monitor.domain.times import DAY, HOUR

SCALE_FACTOR = 10
# The copies are spread over about this time, each a whole number of hours before the last, so that rollups still fit.
_PERIOD = 10 * DAY
# The originals and their deadlines may touch three hours, and no two copies may share a rollup's row.
_MIN_SHIFT = 3 * HOUR
# A copy has business keys of its own, and the dimensions of its original.
_COPIED_TERM = "CASE field WHEN '$dimension' THEN value ELSE md5(value || n) END"
_SAGAS_WITH_LETTERS = "SELECT saga_id FROM monitor_letter"


def scale_up(store: Any, factor: int = SCALE_FACTOR, *, all_records: bool = True) -> None:
    """Copy every saga, with the rows that belong to it, until the store is `factor` times as large.

    The copies' summaries keep the times of their originals, which no list or search reads. Records are most of the
    work. Without `all_records`, only the sagas with dead letters get theirs, which is enough for the lists.
    """
    saga_shift = _id_shift(store, "monitor_saga")
    record_shift = _id_shift(store, "monitor_record")
    letter_shift = _id_shift(store, "monitor_letter")
    time_shift = f"- n * {max(_PERIOD // factor // HOUR * HOUR, _MIN_SHIFT)}::bigint"
    copies: dict[str, dict[str, str]] = {
        "saga": {
            "id": f"id {saga_shift}",
            "external_id": "md5(external_id || n)",
            **{column: f"{column} {time_shift}" for column in ("started_at", "progress_at", "stuck_from")},
        },
        "record": {
            "id": f"id {record_shift}",
            "saga_id": f"saga_id {saga_shift}",
            "letter_id": f"letter_id {letter_shift}",
        },
        "letter": {
            "id": f"id {letter_shift}",
            "key": "md5(key || n)",
            "saga_id": f"saga_id {saga_shift}",
            "saga_external_id": "md5(saga_external_id || n)",
            "original_record_id": f"original_record_id {record_shift}",
            **{column: f"{column} {time_shift}" for column in ("first_at", "last_at")},
        },
        "search_term": {"saga_id": f"saga_id {saga_shift}", "value": _COPIED_TERM},
        "finding": {"saga_id": f"saga_id {saga_shift}"},
        "stuck_period": {
            "saga_id": f"saga_id {saga_shift}",
            **{column: f"{column} {time_shift}" for column in ("began", "ended")},
        },
        "rollup": {"start": f"start {time_shift}"},
    }
    conditions = {} if all_records else {"record": f"saga_id IN ({_SAGAS_WITH_LETTERS})"}
    for name, overrides in copies.items():
        _copy(store, f"monitor_{name}", overrides, factor, conditions.get(name, "true"))
    store.execute(f"UPDATE monitor_tally SET value = value * {factor} WHERE name <> 'records'")
    store.execute("VACUUM ANALYZE")
    store.execute("CHECKPOINT")


def _id_shift(store: Any, table: str) -> str:
    """Return the SQL that moves an id past those of the table's rows and of the earlier copies."""
    max_id = scalar(store, f"SELECT max(id) FROM {table}")
    return f"+ n * {max_id}"


def _copy(store: Any, table: str, overrides: dict[str, str], factor: int, condition: str) -> None:
    """Insert copies of a table's rows. `overrides` has SQL for some columns, in which `n` is the copy's number."""
    rows = store.execute("SELECT column_name FROM information_schema.columns WHERE table_name = %s", [table])
    columns = [name for (name,) in rows if name != "id" or "id" in overrides]
    names = ", ".join(f'"{name}"' for name in columns)
    values = ", ".join(overrides.get(name, f'"{name}"') for name in columns)
    # One copy after another, so that sagas of one time lie together in the table, as ingest would leave them.
    originals = f"LATERAL (SELECT * FROM {table} WHERE {condition} AND n > 0 OFFSET 0) originals"
    store.execute(f"INSERT INTO {table} ({names}) SELECT {values} FROM generate_series(1, {factor - 1}) n, {originals}")
    store.execute(f"SELECT setval(pg_get_serial_sequence('{table}', 'id'), coalesce(max(id), 1)) FROM {table}")

"""Makes a store ten times as large by copying its sagas under other ids, into earlier times."""

from typing import Any

from harness.bench.environment import scalar
from saga_monitor.domain.times import DAY

SCALE_FACTOR = 10


def scale_up(store: Any) -> None:
    """Copy every saga, with the rows that belong to it, until the store is `SCALE_FACTOR` times as large.

    The copies' summaries keep the times of their originals, which no list or search reads.
    """
    saga_shift = _id_shift(store, "monitor_saga")
    record_shift = _id_shift(store, "monitor_record")
    letter_shift = _id_shift(store, "monitor_letter")
    time_shift = f"- n * {DAY}"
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
        "search_term": {"saga_id": f"saga_id {saga_shift}", "value": "md5(value || n)"},
        "finding": {"saga_id": f"saga_id {saga_shift}"},
        "rollup": {"start": f"start {time_shift}"},
    }
    for name, overrides in copies.items():
        _copy(store, f"monitor_{name}", overrides)
    store.execute(f"UPDATE monitor_tally SET value = value * {SCALE_FACTOR} WHERE name <> 'records'")
    store.execute("VACUUM ANALYZE")
    store.execute("CHECKPOINT")


def _id_shift(store: Any, table: str) -> str:
    """Return the SQL that moves an id past those of the table's rows and of the earlier copies."""
    max_id = scalar(store, f"SELECT max(id) FROM {table}")
    return f"+ n * {max_id}"


def _copy(store: Any, table: str, overrides: dict[str, str]) -> None:
    """Insert copies of a table's rows. `overrides` has SQL for some columns, in which `n` is the copy's number."""
    rows = store.execute("SELECT column_name FROM information_schema.columns WHERE table_name = %s", [table])
    columns = [name for (name,) in rows if name != "id" or "id" in overrides]
    names = ", ".join(f'"{name}"' for name in columns)
    values = ", ".join(overrides.get(name, f'"{name}"') for name in columns)
    store.execute(
        f"INSERT INTO {table} ({names}) SELECT {values} FROM generate_series(1, {SCALE_FACTOR - 1}) n, {table}"
    )
    store.execute(f"SELECT setval(pg_get_serial_sequence('{table}', 'id'), coalesce(max(id), 1)) FROM {table}")

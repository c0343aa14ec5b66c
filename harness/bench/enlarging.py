"""Makes a store ten times as large by copying its sagas under other ids, into earlier times."""

from typing import Any

from harness.bench.rig import scalar
from saga_monitor.domain.times import DAY

FACTOR = 10


def enlarge(store: Any) -> None:
    """The copies' summaries keep the times of their originals, which no list or search reads."""
    last = {name: scalar(store, f"SELECT max(id) FROM monitor_{name}") for name in ("saga", "record", "letter")}
    saga, record, letter = (f"+ n * {last[name]}" for name in ("saga", "record", "letter"))
    earlier = f"- n * {DAY}"
    copies: dict[str, dict[str, str]] = {
        "saga": {
            "id": f"id {saga}",
            "external_id": "md5(external_id || n)",
            **{column: f"{column} {earlier}" for column in ("started_at", "progress_at", "stuck_from")},
        },
        "record": {"id": f"id {record}", "saga_id": f"saga_id {saga}", "letter_id": f"letter_id {letter}"},
        "letter": {
            "id": f"id {letter}",
            "key": "md5(key || n)",
            "saga_id": f"saga_id {saga}",
            "saga_external_id": "md5(saga_external_id || n)",
            "original_record_id": f"original_record_id {record}",
            **{column: f"{column} {earlier}" for column in ("first_at", "last_at")},
        },
        "search_term": {"saga_id": f"saga_id {saga}", "value": "md5(value || n)"},
        "finding": {"saga_id": f"saga_id {saga}"},
        "rollup": {"start": f"start {earlier}"},
    }
    for name, changed in copies.items():
        _copy(store, f"monitor_{name}", changed)
    store.execute(f"UPDATE monitor_tally SET value = value * {FACTOR} WHERE name <> 'records'")
    store.execute("VACUUM ANALYZE")
    store.execute("CHECKPOINT")


def _copy(store: Any, table: str, changed: dict[str, str]) -> None:
    found = store.execute("SELECT column_name FROM information_schema.columns WHERE table_name = %s", [table])
    columns = [name for (name,) in found if name != "id" or "id" in changed]
    names = ", ".join(f'"{name}"' for name in columns)
    values = ", ".join(changed.get(name, f'"{name}"') for name in columns)
    store.execute(f"INSERT INTO {table} ({names}) SELECT {values} FROM generate_series(1, {FACTOR - 1}) n, {table}")
    store.execute(f"SELECT setval(pg_get_serial_sequence('{table}', 'id'), coalesce(max(id), 1)) FROM {table}")

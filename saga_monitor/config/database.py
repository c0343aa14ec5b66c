"""Builds Django's database settings from `DATABASE_URL`."""

from typing import Any

import dj_database_url

from saga_monitor.config.environment import SettingError
from saga_monitor.config.settings import Settings, prepare_data_dir

# FULL, because "sending" must be on disk before the send, or a power cut could repeat it.
_SQLITE_PRAGMAS = ";".join(
    f"PRAGMA {pragma}"
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "cache_size=-32000", "wal_autocheckpoint=8000")
)

_POSTGRES_SESSION = {
    # A frozen or vanished process must not keep its locks for long.
    "idle_in_transaction_session_timeout": "10s",
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "3",
    "tcp_keepalives_count": "3",
    # Every query here is short, and compiling one would cost more than running it.
    "jit": "off",
}


def database_settings(settings: Settings) -> dict[str, Any]:
    """Return the entry for Django's `DATABASES`. With no `DATABASE_URL` it is SQLite in the data folder."""
    if settings.database_url:
        database = _parse_url(settings.database_url)
    else:
        prepare_data_dir(settings.data_dir)
        database = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(settings.data_dir / "monitor.sqlite3")}
    if database["ENGINE"].endswith("sqlite3"):
        return database | {"OPTIONS": _sqlite_options()}
    return database | {"OPTIONS": _postgres_options(database.get("OPTIONS", {})), "CONN_HEALTH_CHECKS": True}


def _parse_url(url: str) -> dict[str, Any]:
    try:
        database: dict[str, Any] = dict(dj_database_url.parse(url))
    except ValueError:
        raise SettingError("DATABASE_URL", "is not a URL: percent-encode its user and password") from None
    if database["NAME"] in ("", ":memory:"):
        raise SettingError("DATABASE_URL", "names no database")
    return database


def _sqlite_options() -> dict[str, Any]:
    """Make each transaction take the write lock at its start, where it can wait for it, rather than fail midway."""
    return {"transaction_mode": "IMMEDIATE", "timeout": 30, "init_command": _SQLITE_PRAGMAS}


def _postgres_options(from_url: dict[str, Any]) -> dict[str, Any]:
    """Return the connection's options. Those in the URL win over the defaults, except for the pool's."""
    session = " ".join(f"-c {name}={value}" for name, value in _POSTGRES_SESSION.items())
    return {
        "connect_timeout": 5,
        "keepalives_idle": 10,
        "keepalives_interval": 3,
        "keepalives_count": 3,
        "application_name": "saga-monitor",
        **from_url,
        "options": f"{session} {from_url.get('options', '')}",
        # A short reconnect_timeout keeps the pool's backoff from outlasting an outage.
        "pool": {"min_size": 2, "max_size": 16, "timeout": 5, "reconnect_timeout": 3},
    }

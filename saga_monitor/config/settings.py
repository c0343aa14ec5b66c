"""Reads the monitor's own settings. Flags reach them through the environment, and so win over it."""

import os
import secrets
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from platformdirs import user_data_path

from saga_monitor.config.durations import duration_text, parse_duration
from saga_monitor.config.environment import Environment, SettingError
from saga_monitor.domain.times import DAY, SECOND, Micros, parse_instant
from saga_monitor.formats.registry_address import RegistryAddress

# A key that is shorter, or made of fewer different characters, is a placeholder and not a random key.
_MIN_KEY_LENGTH = 32
_MIN_KEY_ALPHABET = 5


@dataclass(frozen=True)
class Settings:
    """The monitor's settings, which `docs/settings.md` explains. Those that may hold a secret are not in its repr."""

    data_dir: Path
    database_url: str = field(repr=False)
    redis_url: str = field(repr=False)
    kafka: str
    kafka_config: Path | None
    group_id: str
    definitions: Path | None
    topic_prefix: str
    since: Micros | None
    """Where a partition is read for the first time: an instant or, when negative, that long before now."""
    schema_registry_url: str | None = field(repr=False)
    retention: Micros
    max_lag: Micros
    read_only: bool
    metrics_token: str = field(repr=False)
    trace_url: str
    heartbeat_file: Path | None
    session_lifetime: Micros
    log_format: str
    log_level: str
    unmatched_retention: Micros | None = None
    """None stands for `retention`."""
    samples_unmatched: bool = False
    """Whether only counts and samples are kept of the records that match nothing."""
    tombstone_retention: Micros = 365 * DAY
    """For this long after its removal, a late record of a saga is not taken for a new saga."""
    max_clock_lag: Micros = 30 * SECOND
    """A record that reaches Kafka longer after its timestamp is an old one, as in a backfill, and no late clock's."""


def read_settings(environment: Environment) -> Settings:
    """Read and check the settings, or raise `SettingError` for the first wrong one."""
    return Settings(
        data_dir=_path(environment, "DATA_DIR") or user_data_path("saga-monitor"),
        database_url=_url(environment, "DATABASE_URL", ("postgresql", "postgres", "sqlite")),
        redis_url=_url(environment, "REDIS_URL", ("redis", "rediss", "unix")),
        kafka=environment.text("KAFKA"),
        kafka_config=_path(environment, "KAFKA_CONFIG"),
        group_id=environment.text("GROUP_ID"),
        definitions=_path(environment, "DEFINITIONS"),
        topic_prefix=environment.text("TOPIC_PREFIX"),
        since=_since(environment),
        schema_registry_url=_registry_url(environment),
        retention=_duration(environment, "RETENTION", "30d"),
        unmatched_retention=_duration(environment, "UNMATCHED_RETENTION", environment.text("RETENTION", "30d")),
        samples_unmatched=environment.choice("UNMATCHED_RECORDS", ("all", "samples")) == "samples",
        tombstone_retention=_duration(environment, "TOMBSTONE_RETENTION", duration_text(Settings.tombstone_retention)),
        max_lag=_duration(environment, "MAX_LAG", "10s"),
        max_clock_lag=_duration(environment, "MAX_CLOCK_LAG", duration_text(Settings.max_clock_lag)),
        read_only=environment.choice("READ_ONLY", ("false", "true", "0", "1")) in ("true", "1"),
        metrics_token=environment.secret("METRICS_TOKEN"),
        trace_url=_trace_url(environment),
        heartbeat_file=_path(environment, "HEARTBEAT_FILE"),
        session_lifetime=_session_lifetime(environment),
        log_format=environment.choice("LOG_FORMAT", ("text", "json")),
        log_level=environment.choice("LOG_LEVEL", ("info", "debug", "warning", "error")).upper(),
    )


def prepare_data_dir(data_dir: Path) -> None:
    """Create the data folder, for its owner alone, unless it exists."""
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise SettingError("DATA_DIR", f"cannot be made a folder: {data_dir}: {error.strerror}") from None


def secret_key(environment: Environment, data_dir: Path) -> str:
    """Return `SECRET_KEY`, or else a key that is generated once and kept in the data folder."""
    configured = environment.secret("SECRET_KEY")
    if configured and (len(configured) < _MIN_KEY_LENGTH or len(set(configured)) < _MIN_KEY_ALPHABET):
        raise SettingError("SECRET_KEY", "must be 32 random characters or more: try `openssl rand -hex 32`")
    return configured or _generated_secret_key(data_dir)


def _generated_secret_key(data_dir: Path) -> str:
    prepare_data_dir(data_dir)
    path = data_dir / "secret-key"
    try:
        if not path.exists():
            # Linked into place whole, so that processes which start together read one and the same key.
            with tempfile.NamedTemporaryFile("w", dir=data_dir) as draft:
                draft.write(secrets.token_urlsafe(50))
                draft.flush()
                with suppress(FileExistsError):
                    os.link(draft.name, path)
        return path.read_text().strip()
    except OSError as error:
        raise SettingError("DATA_DIR", f"cannot hold the secret key: {path}: {error.strerror}") from None


def _path(environment: Environment, name: str) -> Path | None:
    return Path(text).expanduser() if (text := environment.text(name)) else None


def _url(environment: Environment, name: str, schemes: tuple[str, ...]) -> str:
    """Read a URL with one of these schemes. It may hold a password, so the error never quotes it."""
    url = environment.secret(name)
    try:
        is_valid = not url or (urlsplit(url).scheme in schemes and urlsplit(url).port != 0)
    except ValueError:
        is_valid = False
    if not is_valid:
        beginnings = " or ".join(f"{scheme}://" for scheme in schemes)
        raise SettingError(name, f"must be a URL that begins with {beginnings}, with its password percent-encoded")
    return url


def _registry_url(environment: Environment) -> str | None:
    url = environment.secret("SCHEMA_REGISTRY_URL")
    if url and (problem := RegistryAddress.parse(url).problem):
        raise SettingError("SCHEMA_REGISTRY_URL", problem)
    return url or None


def _duration(environment: Environment, name: str, default: str) -> Micros:
    try:
        return parse_duration(environment.text(name, default))
    except ValueError as error:
        raise SettingError(name, f"is wrong: {error}") from None


def _session_lifetime(environment: Environment) -> Micros:
    # A provider's groups are read at sign-in, so this is how long a role can outlast its group.
    default = "12h" if environment.text("OIDC_ISSUER") else "14d"
    return _duration(environment, "SESSION_LIFETIME", default)


def _since(environment: Environment) -> Micros | None:
    """Read `SINCE`: a duration becomes a negative span, and a time becomes an instant."""
    if not (text := environment.text("SINCE")):
        return None
    try:
        return -parse_duration(text)
    except ValueError:
        instant = parse_instant(text)
    if instant is None or instant <= 0:
        raise SettingError("SINCE", f"(--since) takes a duration such as 2h, or an ISO 8601 time, not {text!r}")
    return instant


def _trace_url(environment: Environment) -> str:
    url = environment.text("TRACE_URL")
    if url and not (url.startswith(("http://", "https://")) and "{trace_id}" in url):
        raise SettingError("TRACE_URL", "must be a web address with {trace_id} in it")
    return url

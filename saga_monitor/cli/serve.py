"""Defines `saga-monitor up`, and its three roles as commands of their own."""

import logging
from collections.abc import Iterable

import click
from django.conf import settings as django_settings

from saga_monitor.cli.options import (
    CLUSTER,
    KEEPING,
    READING,
    STORE,
    Command,
    current_settings,
    require_store_file,
    setting_flags,
    start_django,
)
from saga_monitor.cli.progress import warn
from saga_monitor.config.definition_files import load_definitions
from saga_monitor.config.errors import InputError
from saga_monitor.config.settings import Settings

log = logging.getLogger(__name__)

_server_flags = setting_flags(*READING, *CLUSTER, "GROUP_ID", "SINCE", *STORE, "REDIS_URL", *KEEPING)


def _address_options(command: Command) -> Command:
    """Add the `--host` and `--port` options to a command."""
    host = click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
    port = click.option("--port", default=8000, show_default=True, type=click.IntRange(0, 65535), metavar="N")
    return host(port(command))


@click.command()
@_server_flags
@_address_options
def up(host: str, port: int) -> None:
    """Run the whole monitor in one process.

    With no --definitions it follows those in the store. If that has none, its sign-in link leads to a page that drafts
    them.
    """
    # Wrong definitions and missing settings are reported before a store is created.
    settings = current_settings()
    if settings.definitions:
        load_definitions(settings.definitions, settings.topic_prefix)
    kafka_warnings = _check_kafka_config(current_settings("KAFKA"))
    start_django()
    from saga_monitor import runtime
    from saga_monitor.store import schema

    listener = runtime.listen(host, port)
    if schema.migrate():
        log.info("Created a new store in %s.", schema.location())
    _log_warnings([*kafka_warnings, *django_settings.SINGLE_SIGN_ON.warnings])
    runtime.install_definitions()
    runtime.greet(listener)
    runtime.run(runtime.ALL_ROLES, listener)


@click.command()
@_server_flags
@_address_options
def web(host: str, port: int) -> None:
    """Serve the pages, the API and /metrics."""
    _prepare_role()
    _log_warnings(django_settings.SINGLE_SIGN_ON.warnings)
    from saga_monitor import runtime

    listener = runtime.listen(host, port)
    runtime.greet(listener)
    runtime.run(["web"], listener)


@click.command()
@_server_flags
def ingest() -> None:
    """Read Kafka into the store. Several processes share the partitions."""
    _run_worker("ingest")


@click.command()
@_server_flags
def work() -> None:
    """Sweep deadlines, send retries and apply retention."""
    _run_worker("work")


def _run_worker(role: str) -> None:
    """Run the `ingest` or the `work` role alone, which needs Kafka and a store that has definitions."""
    settings = current_settings("KAFKA")
    kafka_warnings = _check_kafka_config(settings)
    _prepare_role()
    _log_warnings(kafka_warnings)
    from saga_monitor import runtime
    from saga_monitor.services.definitions import active_definitions

    if not active_definitions(fresh=True).followed:
        raise InputError("The store has no definitions yet: give --definitions DIR, or set SAGA_MONITOR_DEFINITIONS.")
    if not settings.redis_url:
        warn("with no --redis-url, open pages and sockets do not hear of this process's changes")
    runtime.run([role])


def _check_kafka_config(settings: Settings) -> tuple[str, ...]:
    """Raise `InputError` for a wrong `KAFKA_CONFIG`, and return the warnings about any other."""
    from saga_monitor.kafka.connection import Connection

    return Connection.from_settings(settings).warnings


def _log_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)


def _prepare_role() -> None:
    """Set Django up, check that the store is migrated, and install the definitions if any are given."""
    require_store_file()
    start_django()
    from saga_monitor import runtime
    from saga_monitor.store import schema
    from saga_monitor.store.models.installation import Source

    schema.require_migrated()
    runtime.install_definitions(Source.START)

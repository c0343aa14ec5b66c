"""Defines the flags that stand for settings. Each writes its setting's variable, and so wins over the environment."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from saga_monitor.config.database import sqlite_file
from saga_monitor.config.definition_files import parse_definitions, read_definition_files
from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.config.environment import PREFIX, Environment
from saga_monitor.config.errors import InputError, MissingStoreError
from saga_monitor.config.settings import Settings, read_settings
from saga_monitor.domain.catalog import Catalog
from saga_monitor.formats.decoding import build_decoder

Command = TypeVar("Command", bound=Callable[..., Any])

# Each setting's metavar and help text.
_FLAGS = {
    "DEFINITIONS": ("DIR", "The folder of saga definitions."),
    "KAFKA": ("HOST:PORT", "Kafka's bootstrap servers."),
    "KAFKA_CONFIG": ("FILE", "A properties file for SASL, TLS and the rest."),
    "GROUP_ID": ("NAME", "The consumer group. By default each store has its own."),
    "TOPIC_PREFIX": ("TEXT", "Put before every topic in the definitions."),
    "SINCE": ("WHEN", "Where to begin a topic that was never read: a duration such as 2h, or an ISO time."),
    "SCHEMA_REGISTRY_URL": ("URL", "The Schema Registry."),
    "DATA_DIR": ("DIR", "Holds SQLite and the generated secret key."),
    "DATABASE_URL": ("URL", "PostgreSQL, in place of SQLite."),
    "REDIS_URL": ("URL", "Redis, which carries live updates between processes."),
    "RETENTION": ("DURATION", "How long an ended saga is kept. Default: 30d."),
    "UNMATCHED_RETENTION": ("DURATION", "How long a record that matches nothing is kept. Default: as --retention."),
    "UNMATCHED_RECORDS": ("all|samples", "Store all the records that match nothing, or only counts and samples."),
    "TOMBSTONE_RETENTION": ("DURATION", "How long a removed saga is remembered. Default: 365d."),
}
KEEPING = ("RETENTION", "UNMATCHED_RETENTION", "UNMATCHED_RECORDS", "TOMBSTONE_RETENTION")
STORE = ("DATA_DIR", "DATABASE_URL")
READING = ("DEFINITIONS", "TOPIC_PREFIX", "SCHEMA_REGISTRY_URL")
CLUSTER = ("KAFKA", "KAFKA_CONFIG")


def setting_flags(*names: str, **own_help: str) -> Callable[[Command], Command]:
    """Return a decorator that adds a flag for each of these settings. The command gets no parameter for them.

    `own_help` replaces the help text of a setting that means something else to this command.
    """

    def export(_: click.Context, parameter: click.Parameter, value: str | None) -> None:
        if value is not None:
            variable = f"{PREFIX}{parameter.name}".upper()
            os.environ[variable] = value
            os.environ.pop(f"{variable}_FILE", None)

    def decorate(command: Command) -> Command:
        for name in reversed(names):
            metavar, help_text = _FLAGS[name]
            help_text = own_help.get(name, help_text)
            option = click.option(_flag(name), metavar=metavar, help=help_text, callback=export, expose_value=False)
            command = option(command)
        return command

    return decorate


def current_settings(*required: str) -> Settings:
    """Read the settings, and raise `InputError` if one of those named in `required` is not set."""
    environment = Environment(os.environ)
    for name in required:
        if not environment.text(name):
            metavar, _ = _FLAGS[name]
            raise InputError(f"Give {_flag(name)} {metavar}, or set {PREFIX}{name}.")
    return read_settings(environment)


def catalog_from_settings() -> Catalog:
    """Build a catalog straight from the definition files, for the commands that need no store."""
    catalog, _ = catalog_and_files()
    return catalog


def catalog_and_files() -> tuple[Catalog, dict[str, DefinitionFile]]:
    """Return `catalog_from_settings`, and the file of each of its saga types."""
    settings = current_settings("DEFINITIONS")
    parsed = parse_definitions(read_definition_files(settings.definitions or Path(), settings.topic_prefix))
    definitions = [definition for definition, _ in parsed.values()]
    catalog = Catalog(definitions, build_decoder(definitions, settings.schema_registry_url))
    return catalog, {name: file for name, (_, file) in parsed.items()}


def require_store_file() -> None:
    """Raise `MissingStoreError` for a SQLite store that is not there. Call it before Django creates the folder."""
    file = sqlite_file(current_settings())
    try:
        if file:
            file.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise MissingStoreError(str(file)) from None
    except OSError as error:
        raise InputError(f"The store {file} cannot be opened: {error.strerror}") from None


def start_django(settings_module: str = "saga_monitor.settings") -> None:
    """Set Django up. Whatever needs the models can be imported only after this."""
    import django

    os.environ["DJANGO_SETTINGS_MODULE"] = settings_module
    django.setup()


def _flag(name: str) -> str:
    return "--" + name.lower().replace("_", "-")

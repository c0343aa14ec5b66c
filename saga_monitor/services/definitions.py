"""The definitions in force. They are kept in the store, so that every process judges by the same."""

import logging
import threading
import time
import uuid
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import msgspec
from django.conf import settings
from django.db.models import F, Max

from saga_monitor.config.definition_files import parse_definitions
from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Definition
from saga_monitor.formats.decoding import build_decoder
from saga_monitor.store import clock, sql
from saga_monitor.store.models import Installation, Rebuild, StoredDefinition, StoredRecord
from saga_monitor.store.transactions import NamedLock, take_lock, write_transaction

log = logging.getLogger(__name__)

_RECHECK_SECONDS = 1.0


@dataclass(frozen=True)
class ActiveDefinitions:
    version: tuple[str, int]
    catalog: Catalog
    """Matches what is read from now on."""
    with_retired: Catalog
    """Also knows the saga types whose files are gone, so that their stored sagas can be read."""

    @property
    def followed(self) -> Mapping[str, Definition]:
        """The saga types whose records are being read, by name."""
        return self.catalog.definitions

    @property
    def known(self) -> Mapping[str, Definition]:
        """The followed saga types and the retired ones, by name."""
        return self.with_retired.definitions

    def definition(self, saga_type: str) -> Definition:
        return self.with_retired.definitions[saga_type]

    def covering(self, saga_type: str) -> "ActiveDefinitions":
        """These definitions, or the store's latest if that saga type was added since these were read."""
        return self if saga_type in self.known else active_definitions(fresh=True)

    def catalog_for(self, saga_type: str) -> Catalog:
        return self.catalog if saga_type in self.catalog.definitions else self.with_retired


class _Cache:
    lock = threading.Lock()
    value: ActiveDefinitions | None = None
    checked = 0.0


def installation() -> Installation:
    defaults = {"uid": uuid.uuid4().hex[:12], "created_at": clock.now()}
    return Installation.objects.get_or_create(pk=1, defaults=defaults)[0]


def store_name() -> str:
    """Keeps apart the monitors that share a Kafka cluster or a Redis."""
    return f"saga-monitor-{installation().uid}"


def group_id() -> str:
    """One for each store, so that two monitors never split a topic between them."""
    return str(settings.MONITOR.group_id or store_name())


def active_definitions(*, fresh: bool = False) -> ActiveDefinitions:
    """Up to a second old, unless `fresh`."""
    cached = _Cache.value
    if cached and not fresh and time.monotonic() - _Cache.checked < _RECHECK_SECONDS:
        return cached
    # Every transaction asks, so it spares the ORM.
    found = sql.select(Installation, ("uid", "definitions_version"), "id = 1")
    version = found[0] if found else (installation().uid, 0)
    with _Cache.lock:
        if _Cache.value is None or _Cache.value.version != version:
            _Cache.value = _load(version)
        _Cache.checked = time.monotonic()
        return _Cache.value


def pin_definitions() -> ActiveDefinitions:
    """Keep the definitions from changing until this transaction ends."""
    take_lock(NamedLock.DEFINITIONS, shared=True)
    return active_definitions(fresh=True)


def install(files: Collection[DefinitionFile]) -> list[str]:
    """Put these in force, and have the stored sagas of changed types folded again. Gives the changed types.

    Raises `InputError`, and changes nothing, where a file is wrong.
    """
    parsed = parse_definitions(files)
    installation()
    with write_transaction():
        take_lock(NamedLock.DEFINITIONS)
        stored = {row.name: row for row in StoredDefinition.objects.all()}
        retired = [name for name, row in stored.items() if name not in parsed and not row.retired]
        changed = [name for name, (_, file) in parsed.items() if not _is_stored(file, stored.get(name))]
        if not (retired or changed):
            return []
        earlier = active_definitions(fresh=True).followed
        StoredDefinition.objects.filter(name__in=retired).update(retired=True)
        for name in changed:
            file = parsed[name][1]
            attachments = msgspec.msgpack.encode(file.attachments)
            StoredDefinition(name, file.name, file.text, file.topic_prefix, attachments, False, clock.now()).save()
        Installation.objects.update(definitions_version=F("definitions_version") + 1)
        rematch = any(name not in earlier or _reading(earlier[name]) != _reading(parsed[name][0]) for name in changed)
        _request_rebuild(changed, rematch=rematch)
    active_definitions(fresh=True)
    for name in retired:
        log.warning("The definition of %s is gone: its sagas are kept, but no longer followed", name)
    return changed


def request_full_rebuild() -> None:
    """Unless one is under way already, which then goes on."""
    with write_transaction():
        take_lock(NamedLock.DEFINITIONS)
        types = active_definitions(fresh=True).followed.keys()
        running = Rebuild.objects.filter(rematch=True).first()
        if running is None or types - set(running.types):
            _request_rebuild(types, rematch=True)


def _request_rebuild(types: Collection[str], *, rematch: bool) -> None:
    """A rebuild that is under way starts again, with these types added."""
    last_record = StoredRecord.objects.aggregate(last=Max("id"))["last"]
    if not types or last_record is None:
        return
    if running := Rebuild.objects.select_for_update().first():
        types, rematch = {*types, *running.types}, rematch or running.rematch
    Rebuild(1, sorted(types), rematch, "aliases" if rematch else "sagas", 0, last_record).save()


def _load(version: tuple[str, int]) -> ActiveDefinitions:
    definitions = [(parse_definition(_file(row)), row.retired) for row in StoredDefinition.objects.all()]
    active = [definition for definition, retired in definitions if not retired]
    # Where a retired definition and an active one give a topic's format, the active one's stands.
    everything = [definition for definition, retired in definitions if retired] + active
    registry = settings.MONITOR.schema_registry_url
    catalog = Catalog(active, build_decoder(active, registry))
    if len(everything) == len(active):
        return ActiveDefinitions(version, catalog, catalog)
    return ActiveDefinitions(version, catalog, Catalog(everything, build_decoder(everything, registry)))


def _file(row: StoredDefinition) -> DefinitionFile:
    return DefinitionFile(row.file_name, row.text, row.topic_prefix, msgspec.msgpack.decode(row.attachments))


def _is_stored(file: DefinitionFile, row: StoredDefinition | None) -> bool:
    return row is not None and not row.retired and replace(_file(row), name=file.name) == file


def _reading(definition: Definition) -> object:
    """All of a definition that decides what is kept of a record."""
    return (
        [(step, signal, match, match.result, match.alias) for step, signal, match in definition.matches()],
        [replace(source, auto_retry=None, retry_to=None, poison_topic=None) for source in definition.dead_letters],
        (definition.id, definition.time, definition.search, definition.redact, definition.formats),
    )

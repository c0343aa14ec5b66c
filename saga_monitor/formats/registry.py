"""Readers for the schemas in a Schema Registry. While it is away, nobody waits for it more than once."""

import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from saga_monitor.domain.record import DecoderUnavailableError, UnreadableError
from saga_monitor.formats.encoding import Reader, SchemaError, Sources, encodings, reader_for
from saga_monitor.formats.frames import SchemaId

REQUEST_SECONDS = 4
_ASK_AGAIN_SECONDS = 1
_PROBE_PATIENCE_SECONDS = 0.2
_UNKNOWN_FOR_SECONDS = 60
_MOST_FAULTS = 10_000
_MOST_REFERENCES = 500
# Only the registry's own word that it has no such schema is final. A bare 404 is a proxy's, or a wrong URL's.
_NOT_FOUND = (40401, 40402, 40403)
_CREDENTIALS = re.compile(r"(?:(?<=://)|^(?!\w+://))([^,]*)@")


@dataclass(frozen=True)
class _Fault:
    kind: Callable[[str], Exception]
    message: str
    until: float


class Registry:
    def __init__(self, url: str) -> None:
        self._credentials = unquote(found[1]) if (found := _CREDENTIALS.search(url)) else ""
        self._url = _CREDENTIALS.sub("", url)
        self._client: Any = None
        self._readers: dict[SchemaId, Reader] = {}
        self._faults: dict[SchemaId, _Fault] = {}
        self._probing: set[SchemaId] = set()
        self._trouble = ""
        self._lock = threading.Lock()

    def reader(self, schema: SchemaId) -> Reader:
        """Raises `UnreadableError` for a schema that is unknown or wrong, or else `DecoderUnavailableError`."""
        if schema not in self._readers:
            fault = self._faults.get(schema)
            if not fault or fault.until <= time.monotonic():
                if self._trouble or (fault and fault.kind is DecoderUnavailableError):
                    self._probe(schema)
                else:
                    self._load(schema)
        fault = self._faults.get(schema)
        if schema in self._readers:
            return self._readers[schema]
        if fault:
            raise fault.kind(fault.message)
        raise DecoderUnavailableError(self._trouble or f"the Schema Registry at {self._url} has not answered yet")

    def _probe(self, schema: SchemaId) -> None:
        with self._lock:
            if schema in self._probing:
                return
            self._probing.add(schema)
        probe = threading.Thread(target=self._load, args=(schema,), name="schema-registry", daemon=True)
        probe.start()
        probe.join(_PROBE_PATIENCE_SECONDS)

    def _load(self, schema: SchemaId) -> None:
        try:
            self._readers[schema] = self._fetch(schema)
            self._trouble = ""
        except Exception as error:  # Whatever else goes wrong, the record waits and is not lost.
            fault = self._judge(schema, error)
            self._trouble = fault.message if fault.kind is DecoderUnavailableError else ""
            if len(self._faults) >= _MOST_FAULTS:
                self._faults = {}
            self._faults[schema] = fault
        finally:
            self._probing.discard(schema)

    def _judge(self, schema: SchemaId, error: Exception) -> _Fault:
        now = time.monotonic()
        status = getattr(error, "http_status_code", None)
        if isinstance(error, SchemaError):
            return _Fault(UnreadableError, f"its schema {schema} cannot be used: {error}", now + _UNKNOWN_FOR_SECONDS)
        if getattr(error, "error_code", None) in _NOT_FOUND:
            cause = f"the Schema Registry does not have its schema {schema}, or one that it refers to"
            return _Fault(UnreadableError, cause, now + _UNKNOWN_FOR_SECONDS)
        if status in (401, 403):
            cause = f"refuses the monitor (HTTP {status}): check the user and password in SCHEMA_REGISTRY_URL"
        elif status:
            cause = f"answers with HTTP {status}" + (": check SCHEMA_REGISTRY_URL" if status < 500 else "")
        else:
            cause = f"cannot be used: {str(error)[:200] or type(error).__name__}"
        return _Fault(DecoderUnavailableError, f"the Schema Registry at {self._url} {cause}", now + _ASK_AGAIN_SECONDS)

    def _fetch(self, schema: SchemaId) -> Reader:
        client = self._connected()
        found = client.get_schema(schema) if isinstance(schema, int) else client.get_schema_by_guid(schema)
        kind = found.schema_type or "AVRO"
        encoding = next((each for each in encodings().values() if each.registry_type == kind), None)
        if encoding is None:
            raise SchemaError(f"its type {kind} is not supported")
        if encoding.is_json:
            raise SchemaError("it is a JSON Schema, and the value is not JSON")
        return reader_for(encoding.name, self._sources(found))

    def _sources(self, found: Any) -> Sources:
        sources = {"the schema": found.schema_str.encode()}
        references = list(found.references or ())
        for reference in references:
            if len(sources) > _MOST_REFERENCES:
                raise SchemaError(f"it refers to more than {_MOST_REFERENCES} others")
            if reference.name not in sources:
                other = self._client.get_version(reference.subject, reference.version, deleted=True).schema
                sources[reference.name] = other.schema_str.encode()
                references += other.references or ()
        return tuple(sources.items())

    def _connected(self) -> Any:
        if not self._url.startswith(("http://", "https://")):
            raise ValueError("SCHEMA_REGISTRY_URL must start with http:// or https://")
        with self._lock:
            if self._client is None:
                from confluent_kafka.schema_registry import SchemaRegistryClient

                settings = {"url": self._url, "timeout": REQUEST_SECONDS, "max.retries": 0}
                if self._credentials:
                    settings["basic.auth.user.info"] = self._credentials
                self._client = SchemaRegistryClient(settings)
        return self._client

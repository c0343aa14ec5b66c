"""Fetches schemas from a Schema Registry, and builds readers for them.

While the registry is unavailable, only the first request waits for it. Later ones are made in the background.
"""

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
# Records wait during an outage, so the registry is asked again soon.
_OUTAGE_RETRY_SECONDS = 1
# Long enough for a registry that is back to answer, and too short to hold up other records.
_BACKGROUND_WAIT_SECONDS = 0.2
# An unknown or wrong schema seldom changes, and each of its records must not cost a request.
_BAD_SCHEMA_RETRY_SECONDS = 60
# Garbage can look like any number of schema ids, so the cache of failures needs a bound.
_MAX_FAULTS = 10_000
# Each reference costs a request.
_MAX_REFERENCES = 500
# Only the registry's own word that it has no such schema is final. A bare 404 is a proxy's, or a wrong URL's.
_NOT_FOUND = (40401, 40402, 40403)
_CREDENTIALS = re.compile(r"(?:(?<=://)|^(?!\w+://))([^,]*)@")


@dataclass(frozen=True)
class _Fault:
    """A failure to load a schema. It is raised again, with no new request, until the monotonic time `until`."""

    error_type: Callable[[str], Exception]
    message: str
    until: float


class Registry:
    """A Schema Registry, with a cache of its schemas' readers and of recent failures. Threads may share it."""

    def __init__(self, url: str) -> None:
        match = _CREDENTIALS.search(url)
        self._credentials = unquote(match[1]) if match else ""
        self._url = _CREDENTIALS.sub("", url)
        self._client: Any = None
        self._readers: dict[SchemaId, Reader] = {}
        self._faults: dict[SchemaId, _Fault] = {}
        self._loading: set[SchemaId] = set()
        self._outage = ""
        """Why the last request failed, while the registry is unavailable."""
        self._lock = threading.Lock()

    def reader(self, schema: SchemaId) -> Reader:
        """Return the reader for a schema.

        It raises `UnreadableError` for a schema that is unknown or wrong, and `DecoderUnavailableError` for any other
        failure.
        """
        if schema not in self._readers:
            fault = self._faults.get(schema)
            if not fault or fault.until <= time.monotonic():
                if self._outage or (fault and fault.error_type is DecoderUnavailableError):
                    self._load_in_background(schema)
                else:
                    self._load(schema)
        fault = self._faults.get(schema)
        if schema in self._readers:
            return self._readers[schema]
        if fault:
            raise fault.error_type(fault.message)
        raise DecoderUnavailableError(self._outage or f"the Schema Registry at {self._url} has not answered yet")

    def _load_in_background(self, schema: SchemaId) -> None:
        """Load a schema in another thread, unless one is at it already, and wait briefly for the result."""
        with self._lock:
            if schema in self._loading:
                return
            self._loading.add(schema)
        thread = threading.Thread(target=self._load, args=(schema,), name="schema-registry", daemon=True)
        thread.start()
        thread.join(_BACKGROUND_WAIT_SECONDS)

    def _load(self, schema: SchemaId) -> None:
        """Fetch a schema, and cache its reader or the failure. It never raises."""
        try:
            self._readers[schema] = self._fetch(schema)
            self._outage = ""
        except Exception as error:  # Whatever else goes wrong, the record waits and is not lost.
            fault = self._classify(schema, error)
            self._outage = fault.message if fault.error_type is DecoderUnavailableError else ""
            if len(self._faults) >= _MAX_FAULTS:
                self._faults = {}
            self._faults[schema] = fault
        finally:
            self._loading.discard(schema)

    def _classify(self, schema: SchemaId, error: Exception) -> _Fault:
        """Decide whether an error makes the schema's records unreadable, or only makes them wait."""
        now = time.monotonic()
        status = getattr(error, "http_status_code", None)
        if isinstance(error, SchemaError):
            return _Fault(
                UnreadableError, f"its schema {schema} cannot be used: {error}", now + _BAD_SCHEMA_RETRY_SECONDS
            )
        if getattr(error, "error_code", None) in _NOT_FOUND:
            cause = f"the Schema Registry does not have its schema {schema}, or one that it refers to"
            return _Fault(UnreadableError, cause, now + _BAD_SCHEMA_RETRY_SECONDS)
        if status in (401, 403):
            cause = f"refuses the monitor (HTTP {status}): check the user and password in SCHEMA_REGISTRY_URL"
        elif status and status < 500:
            cause = f"answers with HTTP {status}: check SCHEMA_REGISTRY_URL"
        elif status:
            cause = f"answers with HTTP {status}"
        else:
            cause = f"cannot be used: {str(error)[:200] or type(error).__name__}"
        return _Fault(
            DecoderUnavailableError, f"the Schema Registry at {self._url} {cause}", now + _OUTAGE_RETRY_SECONDS
        )

    def _fetch(self, schema: SchemaId) -> Reader:
        client = self._get_client()
        registered = client.get_schema(schema) if isinstance(schema, int) else client.get_schema_by_guid(schema)
        schema_type = registered.schema_type or "AVRO"
        fitting = (encoding for encoding in encodings().values() if encoding.registry_type == schema_type)
        encoding = next(fitting, None)
        if encoding is None:
            raise SchemaError(f"its type {schema_type} is not supported")
        if encoding.is_json:
            raise SchemaError("it is a JSON Schema, and the value is not JSON")
        return reader_for(encoding.name, self._sources(registered))

    def _sources(self, registered: Any) -> Sources:
        """Return a schema's text, followed by that of every schema that it refers to, directly or not."""
        sources = {"the schema": registered.schema_str.encode()}
        references = list(registered.references or ())
        for reference in references:  # The list grows as references are found.
            if len(sources) > _MAX_REFERENCES:
                raise SchemaError(f"it refers to more than {_MAX_REFERENCES} others")
            if reference.name not in sources:
                referenced = self._client.get_version(reference.subject, reference.version, deleted=True).schema
                sources[reference.name] = referenced.schema_str.encode()
                references += referenced.references or ()
        return tuple(sources.items())

    def _get_client(self) -> Any:
        """Return the client, which is imported and made at its first use."""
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

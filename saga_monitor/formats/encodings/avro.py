"""Reads Avro.

Times and dates stay the numbers that were written, so that a wrong one cannot make a record unreadable.
"""

import io
import json
import uuid
from typing import Any

from saga_monitor.domain.record import UnreadableError
from saga_monitor.domain.values import to_json
from saga_monitor.formats.encoding import Encoding, Reader, SchemaError, Sources
from saga_monitor.formats.plain import plain, scaled_decimal, schema_json, too_deep, typed

# Avro's single-object encoding puts this mark and a fingerprint of 8 bytes before the value.
_SINGLE_OBJECT_MARK = b"\xc3\x01"
_SINGLE_OBJECT_HEADER_BYTES = 10


def _decimal(data: bytes, schema: Any, _reader_schema: Any) -> Any:
    return scaled_decimal(data, int(schema.get("scale", 0)))


def _uuid(data: bytes, _schema: Any, _reader_schema: Any) -> Any:
    return str(uuid.UUID(bytes=data)) if len(data) == 16 else data


# Under names of our own, so that fastavro's readers are neither used nor replaced.
_LOGICAL_READERS = {"bytes-exact-decimal": _decimal, "fixed-exact-decimal": _decimal, "fixed-exact-uuid": _uuid}


def _build_reader(sources: Sources, _: str | None) -> Reader:
    """Build the reader for an Avro schema. A value must use up all its bytes to count as fitting."""
    import fastavro
    from fastavro import _read_py

    fastavro.read.LOGICAL_READERS.update(_LOGICAL_READERS)
    named: dict[str, Any] = {}
    try:
        schema = _parse(sources, named)
        recursive = _is_recursive(schema, named, (), set())
    except SchemaError:
        raise
    except Exception as error:  # fastavro has no one error for a wrong schema.
        raise SchemaError(f"not an Avro schema: {type(error).__name__}: {error}") from None
    # The compiled reader has no limit on depth: a long enough chain of records would crash the process.
    read_datum: Any = _read_py.schemaless_reader if recursive else fastavro.schemaless_reader
    # A union of event types is read branch by branch, to learn which one a record is.
    is_union = isinstance(schema, list)
    branch_schemas = schema if is_union else [schema]
    branches = [_standalone(branch, named) for branch in branch_schemas]

    def read(data: bytes, framed: bool) -> Any:
        stream = io.BytesIO(data)
        try:
            index = read_datum(stream, "long") if is_union else 0
            if index < 0:
                raise IndexError(index)
            branch = branches[index]
            value = read_datum(stream, branch, handle_unicode_errors="surrogateescape")
            fits = stream.tell() == len(data)
        except RecursionError:
            raise too_deep() from None
        except Exception:  # fastavro has no one error for wrong bytes either.
            fits = False
        if fits:
            return typed(plain(value), branch.get("name", "") if isinstance(branch, dict) else "")
        if not framed and data.startswith(_SINGLE_OBJECT_MARK):
            return read(data[_SINGLE_OBJECT_HEADER_BYTES:], True)
        raise UnreadableError("the value does not fit its Avro schema")

    return read


def _standalone(branch: Any, named: dict[str, Any]) -> Any:
    """Make a union's branch into a schema that fastavro reads by itself, without parsing it again."""
    if isinstance(branch, str):
        branch = named.get(branch, branch)
    if isinstance(branch, dict):
        return {**branch, "__fastavro_parsed": True, "__named_schemas": named}
    return branch


def _parse(sources: Sources, named: dict[str, Any]) -> Any:
    """Parse the first source, and add the types that it and the others define to `named`.

    The sources may come in any order, so one that needs an unknown type is tried again after another has parsed.
    """
    from fastavro.schema import UnknownType, parse_schema

    unparsed = {name: _rewrite_logical_types(json.loads(to_json(schema_json(name, text)))) for name, text in sources}
    while True:
        unknown = []
        for name, schema in list(unparsed.items()):
            known = dict(named)
            try:
                parsed = parse_schema(schema, known)
            except UnknownType as error:
                unknown.append(error.name)
                continue
            named.update(known)
            if name == sources[0][0]:
                return parsed
            del unparsed[name]
            break
        else:
            raise SchemaError(f"the Avro type {unknown[-1]!r} is not defined: list its file under 'schema' too")


def _rewrite_logical_types(schema: Any) -> Any:
    """Rename a schema's logical types to those in `_LOGICAL_READERS`, and drop its defaults.

    Only a writer needs defaults, and they are often wrong in schemas that work.
    """
    if isinstance(schema, list):
        return [_rewrite_logical_types(branch) for branch in schema]
    if not isinstance(schema, dict):
        return schema
    rewritten = {
        key: _rewrite_logical_types(part) for key, part in schema.items() if key not in ("default", "logicalType")
    }
    if "logicalType" in schema:
        rewritten["logicalType"] = f"exact-{schema['logicalType']}"
    return rewritten


def _is_recursive(schema: Any, named: dict[str, Any], within: tuple[str, ...], seen: set[str]) -> bool:
    """Whether a record type can contain itself. `within` names the records around this part of the schema.

    It also refuses an array whose items take no bytes, since its length alone could fill the memory. So it visits
    every part, even once the answer is known.
    """
    if isinstance(schema, str):
        if schema in within or schema not in named or schema in seen:
            return schema in within
        schema = named[schema]
    if isinstance(schema, list):
        parts = schema
    elif "fields" in schema:
        within = (*within, schema["name"])
        seen.add(schema["name"])
        parts = [field["type"] for field in schema["fields"]]
    else:
        if "items" in schema and _takes_no_bytes(schema["items"], named):
            raise SchemaError("an Avro array of nulls or of empty records is not supported")
        parts = [schema[key] for key in ("items", "values") if key in schema]
    return sum(_is_recursive(part, named, within, seen) for part in parts) > 0


def _takes_no_bytes(schema: Any, named: dict[str, Any]) -> bool:
    if isinstance(schema, str):
        schema = named.get(schema, {"type": schema})
    if isinstance(schema, list):
        return False
    if "fields" in schema:
        return all(_takes_no_bytes(field["type"], named) for field in schema["fields"])
    return bool(schema["type"] == "null" or schema.get("size") == 0)


ENCODING = Encoding("avro", _build_reader, registry_type="AVRO")

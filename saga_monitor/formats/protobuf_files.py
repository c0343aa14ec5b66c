"""Compiles Protobuf schemas into descriptors."""

import base64
import importlib
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from saga_monitor.formats.encoding import SchemaError, Sources, encodings
from saga_monitor.formats.plain import schema_text

_STANDARD = re.compile(r"(google/(?:protobuf|type|api|rpc)/\w+|confluent/(?:types?/)?\w+)\.proto")
_SAFE_NAME = re.compile(r"(\w[\w.-]*/)*\w[\w.-]*")
_OWN_NAME = "saga-monitor-schema.proto"
_COMPILE_SECONDS = 120


def load_files(sources: Sources) -> list[Any]:
    """The descriptors of the schema's files, with its own last."""
    compiled: dict[str, Any] = {}
    texts: dict[str, str] = {}
    own = _OWN_NAME
    for position, (name, content) in enumerate(sources):
        name = name if position else own
        if _add_standard(name, compiled):
            continue
        if protos := _precompiled(name, content):
            compiled |= {proto.name: proto for proto in protos}
            own = own if position else protos[-1].name
        else:
            texts[name] = schema_text(content)
        imported = [each for proto in protos for each in proto.dependency] or encodings()["protobuf"].imports(content)
        for each in imported:
            _add_standard(each, compiled)
    if texts:
        try:
            compiled |= _compile(texts, compiled)
        except SchemaError as error:
            raise SchemaError(str(error).replace(_OWN_NAME, sources[0][0])) from None
    loaded: dict[str, Any] = {}
    try:
        _load(own, compiled, DescriptorPool(), loaded)
    except KeyError as error:
        raise SchemaError(f"the Protobuf schema imports {error.args[0]}, which is missing") from None
    except (TypeError, RecursionError) as error:
        raise SchemaError(f"not a Protobuf schema: {error}") from None
    return list(loaded.values())


def _load(name: str, compiled: dict[str, Any], pool: Any, loaded: dict[str, Any]) -> None:
    if name not in loaded:
        for imported in compiled[name].dependency:
            _load(imported, compiled, pool, loaded)
        loaded[name] = pool.AddSerializedFile(compiled[name].SerializeToString())


def _add_standard(name: str, compiled: dict[str, Any]) -> bool:
    """Google's and Confluent's own files are imported without being registered."""
    if name not in compiled and (standard := _STANDARD.fullmatch(name)):
        module = standard[1].replace("/", ".").replace("confluent.", "confluent_kafka.schema_registry.confluent.")
        with suppress(ImportError):
            proto = FileDescriptorProto.FromString(importlib.import_module(f"{module}_pb2").DESCRIPTOR.serialized_pb)
            proto.name, compiled[name] = name, proto
            for imported in proto.dependency:
                _add_standard(imported, compiled)
    return name in compiled


def _precompiled(name: str, content: bytes) -> list[Any]:
    """A file in base64, as some clients register it, or a set as `protoc --descriptor_set_out` writes it."""
    with suppress(ValueError, DecodeError):
        proto = FileDescriptorProto.FromString(base64.b64decode(content, validate=True))
        proto.name = name
        return [proto]
    with suppress(DecodeError):
        return [proto for proto in FileDescriptorSet.FromString(content).file if proto.name]
    return []


def _compile(texts: dict[str, str], compiled: dict[str, Any]) -> dict[str, Any]:
    """protoc runs in a process of its own, since it writes its errors to standard error."""
    with tempfile.TemporaryDirectory(prefix="saga-monitor-") as folder:
        root = Path(folder)
        for name, text in texts.items():
            if not _SAFE_NAME.fullmatch(name):
                raise SchemaError(f"{name[:100]!r} cannot be imported: it is not a plain, relative path")
            path = root / "text" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        (root / "in").write_bytes(FileDescriptorSet(file=compiled.values()).SerializeToString())
        options = ["--proto_path=.", "--descriptor_set_in=../in", "--descriptor_set_out=../out", "--include_imports"]
        protoc = subprocess.run(
            [sys.executable, "-P", "-m", "grpc_tools.protoc", *options, *texts],
            cwd=root / "text",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMPILE_SECONDS,
        )
        if protoc.returncode:
            faults = [line for line in protoc.stderr.splitlines() if re.match(r"\S+:(\d+:\d+:)? (?!warning)", line)]
            if protoc.returncode < 0 or not faults or "Traceback" in protoc.stderr:
                raise OSError(f"protoc ended with {protoc.returncode}: {protoc.stderr[-200:]}")
            raise SchemaError(f"not a Protobuf schema: {faults[0]}")
        return {proto.name: proto for proto in FileDescriptorSet.FromString((root / "out").read_bytes()).file}

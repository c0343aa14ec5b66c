"""Finds and reads the definition files in a folder."""

import json
from collections.abc import Iterable
from pathlib import Path

from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.config.errors import InputError
from saga_monitor.config.yaml_nodes import MAX_FILE_BYTES
from saga_monitor.domain.definition import Definition


def read_definition_files(place: Path, topic_prefix: str = "") -> list[DefinitionFile]:
    """`place` is a folder of `.yaml` and `.yml` files, or one such file."""
    try:
        paths = sorted(path for path in place.iterdir() if _is_definition(path)) if place.is_dir() else [place]
        if not paths:
            raise InputError(f"{place}: no definitions here: the folder has no .yaml or .yml file")
        return [DefinitionFile(str(path), _read_text(path), topic_prefix) for path in paths]
    except OSError as error:
        raise InputError(f"{error.filename or place}: cannot read the definitions: {error.strerror}") from None


def parse_definitions(files: Iterable[DefinitionFile]) -> dict[str, tuple[Definition, DefinitionFile]]:
    """Each saga type's definition and file. The error lists the first fault of every wrong file."""
    parsed: dict[str, tuple[Definition, DefinitionFile]] = {}
    faults = []
    for file in files:
        try:
            definition = parse_definition(file)
        except InputError as error:
            faults.append(str(error))
            continue
        if definition.name in parsed:
            other = parsed[definition.name][1].name
            faults.append(f"{file.name}:1: the saga {definition.name!r} is already defined in {other}")
        parsed.setdefault(definition.name, (definition, file))
    if faults:
        raise InputError("\n".join(faults))
    return parsed


def load_definitions(place: Path, topic_prefix: str = "") -> list[Definition]:
    return [definition for definition, _ in parse_definitions(read_definition_files(place, topic_prefix)).values()]


def _is_definition(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml") and not path.name.startswith(".") and not path.is_dir()


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}:1: the file is larger than the limit of 1 MB")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: the file is not UTF-8 or UTF-16 text: save it as UTF-8") from None

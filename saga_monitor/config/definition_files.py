"""Finds and reads the definition files in a folder."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.config.errors import InputError
from saga_monitor.config.format_syntax import topic_formats
from saga_monitor.config.match_syntax import MatchSyntax
from saga_monitor.config.yaml_nodes import MAX_FILE_BYTES, parse_yaml
from saga_monitor.domain.definition import Definition

_COMMENT = re.compile(r"""^([^"']*?\s)?#.*""")


def read_definition_files(place: Path, topic_prefix: str = "") -> list[DefinitionFile]:
    """`place` is a folder of `.yaml` and `.yml` files, or one such file."""
    try:
        paths = sorted(path for path in place.iterdir() if _is_definition(path)) if place.is_dir() else [place]
        if not paths:
            raise InputError(f"{place}: no definitions here: the folder has no .yaml or .yml file")
        return [_definition_file(path, topic_prefix) for path in paths]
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
    faults += _conflicting_formats(parsed.values())
    if faults:
        raise InputError("\n".join(faults))
    return parsed


def load_definitions(place: Path, topic_prefix: str = "") -> list[Definition]:
    return [definition for definition, _ in parse_definitions(read_definition_files(place, topic_prefix)).values()]


def _definition_file(path: Path, topic_prefix: str) -> DefinitionFile:
    text = _read_text(path)
    attachments: dict[str, bytes] = {}

    def attach(name: str) -> bytes | None:
        with suppress(OSError, ValueError):
            if (path.parent / name).is_file():
                with (path.parent / name).open("rb") as file:
                    attachments[name] = file.read(MAX_FILE_BYTES + 1)
        return attachments.get(name)

    # What is wrong with the file is said when it is parsed.
    with suppress(InputError):
        if "formats" in text and (formats := parse_yaml(str(path), text).entries().get("formats")):
            topic_formats(formats[1], MatchSyntax("text", topic_prefix), attach)
    return DefinitionFile(str(path), text, topic_prefix, attachments)


def _conflicting_formats(parsed: Iterable[tuple[Definition, DefinitionFile]]) -> Iterator[str]:
    first: dict[str, tuple[object, str]] = {}
    for definition, file in parsed:
        for each in definition.formats:
            meaning = each.format, each.message, [content for _, content in each.schema]
            known, other = first.setdefault(each.topic, (meaning, file.name))
            if known != meaning:
                yield f"{file.name}:1: the topic {each.topic!r} has another format or schema in {other}"


def _is_definition(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml") and not path.name.startswith(".") and not path.is_dir()


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}:1: the file is larger than the limit of 1 MB")
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(encoding, "replace")
    # Which code page it is cannot be told, and only in a comment does that not matter.
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in _COMMENT.sub(r"\1", line):
            raise InputError(f"{path}:{number}: the file is not UTF-8 or UTF-16 text: save it as UTF-8")
    return text

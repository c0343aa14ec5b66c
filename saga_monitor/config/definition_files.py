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
from saga_monitor.domain.redaction import may_hide

_COMMENT = re.compile(r"""^([^"']*?\s)?#.*""")


def read_definition_files(place: Path, topic_prefix: str = "") -> list[DefinitionFile]:
    """Read the definition files at `place`, a folder of `.yaml` and `.yml` files or one such file."""
    try:
        paths = sorted(path for path in place.iterdir() if _is_definition(path)) if place.is_dir() else [place]
        if not paths:
            raise InputError(f"{place}: no definitions here: the folder has no .yaml or .yml file")
        return [_definition_file(path, topic_prefix) for path in paths]
    except OSError as error:
        raise InputError(f"{error.filename or place}: cannot read the definitions: {error.strerror}") from None


def parse_definitions(files: Iterable[DefinitionFile]) -> dict[str, tuple[Definition, DefinitionFile]]:
    """Return each saga type's definition and file. The `InputError` lists the first fault of every wrong file."""
    parsed: dict[str, tuple[Definition, DefinitionFile]] = {}
    faults = []
    for file in files:
        try:
            definition = parse_definition(file)
        except InputError as error:
            faults.append(str(error))
            continue
        if definition.name in parsed:
            _, other_file = parsed[definition.name]
            faults.append(f"{file.name}:1: the saga {definition.name!r} is already defined in {other_file.name}")
        parsed.setdefault(definition.name, (definition, file))
    faults += _conflicting_formats(parsed.values())
    faults += _contested_runs(list(parsed.values()))
    faults += _hidden_by_others(list(parsed.values()))
    if faults:
        raise InputError("\n".join(faults))
    return parsed


def check_formats_agree(definitions: Iterable[tuple[Definition, DefinitionFile]]) -> None:
    """Raise `InputError` if two of these definitions decode one topic differently."""
    if faults := list(_conflicting_formats(definitions)):
        raise InputError("\n".join(faults))


def check_nothing_hidden_is_shown(definitions: Iterable[tuple[Definition, DefinitionFile]]) -> None:
    """Raise `InputError` if one of these definitions hides what another has as an amount or a dimension."""
    if faults := list(_hidden_by_others(list(definitions))):
        raise InputError("\n".join(faults))


def load_definitions(place: Path, topic_prefix: str = "") -> list[Definition]:
    """Read and parse the definitions at `place`, or raise `InputError`."""
    return [definition for definition, _ in parse_definitions(read_definition_files(place, topic_prefix)).values()]


def _definition_file(path: Path, topic_prefix: str) -> DefinitionFile:
    """Read a definition's text, with the schema files that it names as its attachments."""
    text = _read_text(path)
    attachments: dict[str, bytes] = {}

    def attach(name: str) -> bytes | None:
        with suppress(OSError, ValueError):
            if (path.parent / name).is_file():
                with (path.parent / name).open("rb") as file:
                    attachments[name] = file.read(MAX_FILE_BYTES + 1)
        return attachments.get(name)

    # Reading `formats` calls `attach` for each schema file. Any fault is reported later, by `parse_definition`.
    with suppress(InputError):
        entries = parse_yaml(str(path), text).entries() if "formats" in text else {}
        if "formats" in entries:
            _, formats = entries["formats"]
            topic_formats(formats, MatchSyntax("text", topic_prefix), attach)
    return DefinitionFile(str(path), text, topic_prefix, attachments)


def _conflicting_formats(parsed: Iterable[tuple[Definition, DefinitionFile]]) -> Iterator[str]:
    """Yield a fault for each topic that two definitions decode differently."""
    first_by_topic: dict[str, tuple[object, str]] = {}
    for definition, file in parsed:
        for topic_format in definition.formats:
            meaning = topic_format.format, topic_format.message, [content for _, content in topic_format.schema]
            first_meaning, first_file = first_by_topic.setdefault(topic_format.topic, (meaning, file.name))
            if first_meaning != meaning:
                yield f"{file.name}:1: the topic {topic_format.topic!r} has another format or schema in {first_file}"


def _contested_runs(parsed: list[tuple[Definition, DefinitionFile]]) -> Iterator[str]:
    """Yield a fault where an inline letter could be held both by a run and by a saga of another type."""
    for definition, file in parsed:
        own = {source.topic: source.format for source in definition.dead_letters} if definition.reused_ids else {}
        for other, other_file in parsed:
            for source in other.dead_letters:
                if other is not definition and source.format == own.get(source.topic) == "inline":
                    yield (
                        f"{file.name}:1: a saga with 'reused_ids' cannot share the inline dead-letter topic "
                        f"{source.topic!r} with {other_file.name}: such a letter does not say whose it is"
                    )


def _hidden_by_others(parsed: list[tuple[Definition, DefinitionFile]]) -> Iterator[str]:
    """Yield a fault where an amount or a dimension would show what another definition hides on a shared topic."""
    for definition, file in parsed:
        for other, other_file in parsed:
            for shown in () if other.topics.isdisjoint(definition.topics) else definition.attribute_fields:
                if any(may_hide(hidden, shown) for hidden in other.redact):
                    yield (
                        f"{file.name}:1: {shown.path!r} cannot be an amount or a dimension: {other_file.name} has it "
                        "under 'redact', and reads one of the same topics"
                    )


def _is_definition(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml") and not path.name.startswith(".") and not path.is_dir()


def _read_text(path: Path) -> str:
    """Read a file as UTF-8 or UTF-16. Bytes of any other encoding are tolerated only in comments."""
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}:1: the file is larger than the limit of 1 MB")
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(encoding, "replace")
    # The code page is unknown, so a character outside a comment could be misread.
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in _COMMENT.sub(r"\1", line):
            raise InputError(f"{path}:{number}: the file is not UTF-8 or UTF-16 text: save it as UTF-8")
    return text

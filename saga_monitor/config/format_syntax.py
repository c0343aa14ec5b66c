"""Reads a definition's `formats`, and the schema files that they name."""

import posixpath
from collections.abc import Callable
from pathlib import PurePosixPath
from subprocess import TimeoutExpired

from saga_monitor.config.match_syntax import MatchSyntax
from saga_monitor.config.yaml_nodes import MAX_FILE_BYTES, Node
from saga_monitor.domain.definition import TopicFormat
from saga_monitor.formats.encoding import Encoding, SchemaError, Sources, encodings, reader_for

FORMAT_KEYS = ("topic", "format", "schema", "message")
_MOST_FILES = 200

Fetch = Callable[[str], bytes | None]
"""Gives a file's content by its path from the definition's folder."""


def topic_formats(node: Node | None, syntax: MatchSyntax, fetch: Fetch) -> tuple[TopicFormat, ...]:
    formats: dict[str, TopicFormat] = {}
    for item in node.items(may_be_empty=True) if node else ():
        entry = item.called("an entry of 'formats'")
        keys = entry.mapping(FORMAT_KEYS, required=("topic", "format"))
        encoding = encodings()[keys["format"].choice(encodings())]
        for key, taken in (("schema", encoding.needs_schema), ("message", encoding.has_messages)):
            if key in keys and not taken:
                keys[key].refuse(f"the format {encoding.name!r} takes no {key!r}")
        if encoding.needs_schema and "schema" not in keys:
            entry.refuse(
                f"the format {encoding.name!r} needs the key 'schema'. "
                "With a Schema Registry, leave the entry out and set SCHEMA_REGISTRY_URL"
            )
        schema = _sources(keys["schema"], encoding, fetch) if "schema" in keys else ()
        message = keys["message"].text() if "message" in keys else None
        try:
            reader_for(encoding.name, schema, message)
        except (SchemaError, OSError, TimeoutExpired) as error:
            keys["schema"].refuse(f"{schema[0][0]}: {error}")
        for written in keys["topic"].items():
            topic = syntax.topic(written)
            if topic in formats:
                written.refuse(f"the topic {topic!r} is listed twice in 'formats'")
            formats[topic] = TopicFormat(topic, encoding.name, schema, message)
    return tuple(formats.values())


def _sources(node: Node, encoding: Encoding, fetch: Fetch) -> Sources:
    sources: dict[str, bytes] = {}
    for item in node.items():
        path = posixpath.normpath(item.text().replace("\\", "/"))
        if (content := fetch(path)) is None:
            item.refuse(f"cannot read the schema file {path!r}: its path starts from the definition's folder")
        sources[path] = content
    # An import starts from a root that the file does not name, so each folder above the file is tried.
    roots = [root for path in sources for root in PurePosixPath(path).parents]
    names = list(sources)
    for name in names:
        if len(sources[name]) > MAX_FILE_BYTES or len(names) > _MOST_FILES:
            node.refuse(f"{name}: a schema has at most {_MOST_FILES} files of 1 MB each")
        for imported in encoding.imports(sources[name]):
            found = (content for root in roots if (content := fetch(str(root / imported))) is not None)
            if imported not in sources and (content := next(found, None)) is not None:
                sources[imported] = content
                names.append(imported)
    return tuple(sources.items())

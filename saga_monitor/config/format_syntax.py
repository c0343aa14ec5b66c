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
# The files are stored with the definition, so their number needs a bound.
_MAX_SCHEMA_FILES = 200

Fetch = Callable[[str], bytes | None]
"""Gives a file's content by its path from the definition's folder."""


def topic_formats(node: Node | None, syntax: MatchSyntax, fetch: Fetch) -> tuple[TopicFormat, ...]:
    """Read `formats` into one entry for each topic. Each schema is compiled, so that a wrong one is refused now."""
    formats: dict[str, TopicFormat] = {}
    items = node.items(may_be_empty=True) if node else []
    for item in items:
        entry = item.called("an entry of 'formats'")
        keys = entry.mapping(FORMAT_KEYS, required=("topic", "format"))
        encoding = encodings()[keys["format"].choice(encodings())]
        for key, is_allowed in (("schema", encoding.needs_schema), ("message", encoding.has_messages)):
            if key in keys and not is_allowed:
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
        for topic_node in keys["topic"].items():
            topic = syntax.topic(topic_node)
            if topic in formats:
                topic_node.refuse(f"the topic {topic!r} is listed twice in 'formats'")
            formats[topic] = TopicFormat(topic, encoding.name, schema, message)
    return tuple(formats.values())


def _sources(node: Node, encoding: Encoding, fetch: Fetch) -> Sources:
    """Fetch the schema files that an entry lists, and then every file that they import."""
    sources: dict[str, bytes] = {}
    for item in node.items():
        path = posixpath.normpath(item.text().replace("\\", "/"))
        if (content := fetch(path)) is None:
            item.refuse(f"cannot read the schema file {path!r}: its path starts from the definition's folder")
        sources[path] = content
    # An import starts from a root that the file does not name, so each folder above the file is tried.
    roots = [root for path in sources for root in PurePosixPath(path).parents]
    names = list(sources)
    for name in names:  # The list grows as imports are found.
        if len(sources[name]) > MAX_FILE_BYTES or len(names) > _MAX_SCHEMA_FILES:
            node.refuse(f"{name}: a schema has at most {_MAX_SCHEMA_FILES} files of 1 MB each")
        for imported in encoding.imports(sources[name]):
            if imported in sources:
                continue
            content = _fetch_import(imported, roots, fetch)
            if content is not None:
                sources[imported] = content
                names.append(imported)
    return tuple(sources.items())


def _fetch_import(name: str, roots: list[PurePosixPath], fetch: Fetch) -> bytes | None:
    for root in roots:
        content = fetch(str(root / name))
        if content is not None:
            return content
    return None

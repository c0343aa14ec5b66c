"""Reads a definition's `dead_letters`."""

from saga_monitor.config.match_syntax import MatchSyntax, duration, pattern
from saga_monitor.config.yaml_nodes import Node
from saga_monitor.domain.definition import AutoRetry, LetterSource
from saga_monitor.domain.frameworks import LETTER_FORMATS

SOURCE_KEYS = (
    "topic",
    "format",
    "error",
    "added",
    "original_topic",
    "original_value",
    "original_key",
    "original_headers",
    "original_partition",
    "original_offset",
    "retry_to",
    "auto_retry",
    "idempotent",
    "poison_topic",
)
AUTO_RETRY_KEYS = ("attempts", "backoff", "errors")
# A letter that has failed this often needs a person. `editor_schema` states the same limit.
_MAX_ATTEMPTS = 20
_ORIGIN_KEYS = ("original_topic", "original_key", "original_headers", "original_partition", "original_offset")
# The keys that only some formats take.
_FORMATS_OF_KEY = {
    "added": ("inline", "headers"),
    "original_value": ("wrapped",),
    **dict.fromkeys(_ORIGIN_KEYS, ("wrapped", "headers")),
}
_REQUIRED_KEYS = {"wrapped": ("original_topic", "original_value"), "headers": ("original_topic",)}


def letter_sources(node: Node | None, syntax: MatchSyntax) -> tuple[LetterSource, ...]:
    """Read `dead_letters` into one source for each dead-letter topic."""
    sources: dict[str, LetterSource] = {}
    items = node.items(may_be_empty=True) if node else []
    for item in items:
        source = _source(item.called("a dead-letter source"), syntax)
        if source.topic in sources:
            item.refuse(f"the dead-letter topic {source.topic!r} is listed twice")
        sources[source.topic] = source
    return tuple(sources.values())


def _source(node: Node, syntax: MatchSyntax) -> LetterSource:
    """Read one entry of `dead_letters`, and refuse the keys that do not go with its format."""
    keys = node.mapping(SOURCE_KEYS, required=("topic", "format"))
    letter_format = keys["format"].choice(LETTER_FORMATS)
    for key, owners in _FORMATS_OF_KEY.items():
        if key in keys and letter_format not in owners:
            keys[key].refuse(
                f"{key!r} belongs to the format {' or '.join(map(repr, owners))}, not to {letter_format!r}"
            )
    required = _REQUIRED_KEYS.get(letter_format, ())
    node.called(f"a {letter_format} dead-letter source").mapping(SOURCE_KEYS, required=required)
    if "original_offset" in keys and "original_partition" not in keys:
        keys["original_offset"].refuse("'original_offset' needs 'original_partition': each partition has that offset")
    if letter_format == "headers":
        _require_headers(keys, syntax)
    topic = syntax.topic(keys["topic"])
    destinations = {key: syntax.topic(keys[key]) for key in ("retry_to", "poison_topic") if key in keys}
    for key, destination in destinations.items():
        if destination == topic:
            keys[key].refuse(f"{key!r} is the dead-letter topic itself, so letters would go round for ever")
    return LetterSource(
        topic=topic,
        format=letter_format,
        error=syntax.optional_field(keys.get("error")),
        added=syntax.fields(keys.get("added")),
        original_topic=syntax.optional_field(keys.get("original_topic")),
        original_value=syntax.optional_field(keys.get("original_value")),
        retry_to=destinations.get("retry_to"),
        auto_retry=_auto_retry(keys["auto_retry"]) if "auto_retry" in keys else None,
        idempotent="idempotent" in keys and keys["idempotent"].flag(),
        poison_topic=destinations.get("poison_topic"),
        original_key=syntax.optional_field(keys.get("original_key")),
        original_headers=syntax.optional_field(keys.get("original_headers")),
        original_partition=syntax.optional_field(keys.get("original_partition")),
        original_offset=syntax.optional_field(keys.get("original_offset")),
    )


def _require_headers(keys: dict[str, Node], syntax: MatchSyntax) -> None:
    """Refuse a field of the format `headers` that is not a header: its letter's value is the original's own."""
    for key in ("original_topic", "added"):
        for field in syntax.fields(keys.get(key)):
            if field.header is None:
                keys[key].refuse(f"in the format 'headers', {key!r} names a header: write '$headers.{field.path}'")


def _auto_retry(node: Node) -> AutoRetry:
    keys = node.mapping(AUTO_RETRY_KEYS, required=("attempts", "backoff"))
    attempts = keys["attempts"].text()
    if attempts not in map(str, range(1, _MAX_ATTEMPTS + 1)):
        keys["attempts"].refuse(f"'attempts' must be a whole number from 1 to {_MAX_ATTEMPTS}, not {attempts!r}")
    backoff = duration(keys["backoff"])
    errors = pattern(keys["errors"]) if "errors" in keys else None
    return AutoRetry(int(attempts), backoff, errors)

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
    "retry_to",
    "auto_retry",
    "idempotent",
    "poison_topic",
)
AUTO_RETRY_KEYS = ("attempts", "backoff", "errors")
# A letter that has failed this often needs a person. `editor_schema` states the same limit.
_MAX_ATTEMPTS = 20
# The keys that only one format takes.
_FORMAT_OF_KEY = {"added": "inline", "original_topic": "wrapped", "original_value": "wrapped"}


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
    for key, owner in _FORMAT_OF_KEY.items():
        if key in keys and letter_format != owner:
            keys[key].refuse(f"{key!r} belongs to the format {owner!r}, not to {letter_format!r}")
    if letter_format == "wrapped":
        node.called("a wrapped dead-letter source").mapping(SOURCE_KEYS, required=("original_topic", "original_value"))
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
    )


def _auto_retry(node: Node) -> AutoRetry:
    keys = node.mapping(AUTO_RETRY_KEYS, required=("attempts", "backoff"))
    attempts = keys["attempts"].text()
    if attempts not in map(str, range(1, _MAX_ATTEMPTS + 1)):
        keys["attempts"].refuse(f"'attempts' must be a whole number from 1 to {_MAX_ATTEMPTS}, not {attempts!r}")
    backoff = duration(keys["backoff"])
    errors = pattern(keys["errors"]) if "errors" in keys else None
    return AutoRetry(int(attempts), backoff, errors)

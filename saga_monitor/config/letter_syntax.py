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
_MOST_ATTEMPTS = 20
_OWN_KEYS = {"added": "inline", "original_topic": "wrapped", "original_value": "wrapped"}


def letter_sources(node: Node | None, syntax: MatchSyntax) -> tuple[LetterSource, ...]:
    sources: dict[str, LetterSource] = {}
    for item in node.items(may_be_empty=True) if node else ():
        source = _source(item.called("a dead-letter source"), syntax)
        if source.topic in sources:
            item.refuse(f"the dead-letter topic {source.topic!r} is listed twice")
        sources[source.topic] = source
    return tuple(sources.values())


def _source(node: Node, syntax: MatchSyntax) -> LetterSource:
    keys = node.mapping(SOURCE_KEYS, required=("topic", "format"))
    letter_format = keys["format"].choice(LETTER_FORMATS)
    for key, owner in _OWN_KEYS.items():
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
    if attempts not in map(str, range(1, _MOST_ATTEMPTS + 1)):
        keys["attempts"].refuse(f"'attempts' must be a whole number from 1 to {_MOST_ATTEMPTS}, not {attempts!r}")
    return AutoRetry(int(attempts), duration(keys["backoff"]), pattern(keys["errors"]) if "errors" in keys else None)

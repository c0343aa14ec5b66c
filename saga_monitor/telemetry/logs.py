"""Formats log lines as text or JSON. Secrets are masked in every message, whichever library wrote it."""

import json
import logging
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from json.encoder import encode_basestring_ascii as _quoted
from urllib.parse import quote, unquote

from saga_monitor.telemetry.transitions import TRANSITIONS, describe

MASK = "***"
# A secret as short as "saga" is masked only where a pattern below finds it. Otherwise ordinary words would vanish.
_SHORTEST_MASKED = 8
# A password in a URL, a bearer token, a sign-in link, and a value after `password=` or the like. Each group is kept.
_SECRET_PATTERNS = re.compile(
    r"""(?: (://[^\s/:@]{0,200}:) [^\s/]{1,500} (?=@)
          | (\bBearer\ ) [\w.~+/=-]{8,}
          | (/sign-in/) [\w-]{40,}
          | ((?:password|secret|token|[?&]code)=) (?: "[^"]*" | '[^']*' | [^\s&"']+ ) )""",
    re.VERBOSE | re.IGNORECASE,
)
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# The standard attributes of a log record, and those that Django and uvicorn add which are no use in a line.
_OMITTED_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "request", "color_message", "websocket"}

_secrets: set[str] = set()


def keep_secret(values: Iterable[str]) -> None:
    """Have these values masked in all later log lines, also in their URL-encoded and decoded forms."""
    forms = (form for value in values for form in (value, quote(value, safe=""), unquote(value)))
    _secrets.update(form for form in forms if len(form) >= _SHORTEST_MASKED)


def mask_secrets(text: str) -> str:
    """Replace the known secrets in a text, and whatever has the look of one."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, MASK)
    return _SECRET_PATTERNS.sub(lambda match: match[match.lastindex or 0] + MASK, text)


class TextFormatter(logging.Formatter):
    """Writes one line for each message or transition."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{_timestamp(record)} {record.levelname:<7}"
        if transitions := getattr(record, TRANSITIONS, None):
            return "\n".join([_one_line(f"{prefix} {describe(*transition)}") for transition in transitions])
        # A saga id may hold a line break or a terminal's escape. Only a traceback takes more lines, indented.
        head = f"{prefix} {mask_secrets(record.getMessage())}"
        traceback_lines = [f"    {line}" for line in _traceback(self, record).splitlines()]
        return "\n".join(map(_one_line, [head, *traceback_lines]))


class JsonFormatter(logging.Formatter):
    """Writes one JSON object for each message or transition, with the fields that `extra` gave."""

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {"time": _timestamp(record), "level": record.levelname.lower(), "logger": record.name}
        if transitions := getattr(record, TRANSITIONS, None):
            prefix = json.dumps(line)[:-1]
            return "\n".join([_transition_json(prefix, *transition) for transition in transitions])
        line["message"] = mask_secrets(record.getMessage())
        for name, value in vars(record).items():
            if name not in _OMITTED_ATTRIBUTES:
                line.setdefault(name, value if isinstance(value, int | None) else mask_secrets(str(value)))
        if traceback := _traceback(self, record):
            line["exception"] = traceback
        return json.dumps(line)


def _transition_json(prefix: str, saga_type: str, saga_id: str, old: str, new: str) -> str:
    """Finish the JSON object that `prefix` begins. It is built by hand, since ingest logs a great many."""
    return (
        f'{prefix}, "message": {_quoted(describe(saga_type, saga_id, old, new))}, "saga_type": {_quoted(saga_type)}, '
        f'"saga_id": {_quoted(saga_id)}, "old_state": "{old}", "new_state": "{new}"}}'
    )


def _one_line(text: str) -> str:
    """Escape line breaks and control characters."""
    return text if text.isprintable() else _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def _timestamp(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _traceback(formatter: logging.Formatter, record: logging.LogRecord) -> str:
    return mask_secrets(formatter.formatException(record.exc_info)) if record.exc_info else ""

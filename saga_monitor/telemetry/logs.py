"""Log lines, as text or JSON. Every message passes the same mask, whichever library wrote it."""

import json
import logging
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from json.encoder import encode_basestring_ascii as _quoted
from urllib.parse import quote, unquote

from saga_monitor.telemetry.transitions import TRANSITIONS, describe

MASK = "***"
# A password as short as "saga" is masked only where its place gives it away, or it would eat the log.
_SHORTEST_MASKED = 8
_SECRET_PLACES = re.compile(
    r"""(?: (://[^\s/:@]{0,200}:) [^\s/]{1,500} (?=@)
          | (\bBearer\ ) [\w.~+/=-]{8,}
          | (/sign-in/) [\w-]{40,}
          | ((?:password|secret|token|[?&]code)=) (?: "[^"]*" | '[^']*' | [^\s&"']+ ) )""",
    re.VERBOSE | re.IGNORECASE,
)
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# What `extra` did not add, and what Django and uvicorn add that is no use in a line.
_NOT_EXTRA = {*vars(logging.makeLogRecord({})), "message", "asctime", "request", "color_message", "websocket"}

_secrets: set[str] = set()


def keep_secret(values: Iterable[str]) -> None:
    """From now on these are masked, also in their URL-encoded and decoded forms."""
    forms = (form for value in values for form in (value, quote(value, safe=""), unquote(value)))
    _secrets.update(form for form in forms if len(form) >= _SHORTEST_MASKED)


def mask_secrets(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, MASK)
    return _SECRET_PLACES.sub(lambda found: found[found.lastindex or 0] + MASK, text)


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        start = f"{_time(record)} {record.levelname:<7}"
        if transitions := getattr(record, TRANSITIONS, None):
            return "\n".join([_one_line(f"{start} {describe(*each)}") for each in transitions])
        # A saga id may hold a line break or a terminal's escape. Only a traceback takes more lines, indented.
        head = f"{start} {mask_secrets(record.getMessage())}"
        return "\n".join(map(_one_line, [head, *(f"    {line}" for line in _traceback(self, record).splitlines())]))


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {"time": _time(record), "level": record.levelname.lower(), "logger": record.name}
        if transitions := getattr(record, TRANSITIONS, None):
            start = json.dumps(line)[:-1]
            return "\n".join([_transition_json(start, *each) for each in transitions])
        line["message"] = mask_secrets(record.getMessage())
        for name, value in vars(record).items():
            if name not in _NOT_EXTRA:
                line.setdefault(name, value if isinstance(value, int | None) else mask_secrets(str(value)))
        if traceback := _traceback(self, record):
            line["exception"] = traceback
        return json.dumps(line)


def _transition_json(start: str, saga_type: str, saga_id: str, old: str, new: str) -> str:
    return (
        f'{start}, "message": {_quoted(describe(saga_type, saga_id, old, new))}, "saga_type": {_quoted(saga_type)}, '
        f'"saga_id": {_quoted(saga_id)}, "old_state": "{old}", "new_state": "{new}"}}'
    )


def _one_line(text: str) -> str:
    return text if text.isprintable() else _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _traceback(formatter: logging.Formatter, record: logging.LogRecord) -> str:
    return mask_secrets(formatter.formatException(record.exc_info)) if record.exc_info else ""

"""A record's key, headers and value as HTML. A timeline has dozens, which a template renders too slowly."""

import json
from html import escape

from django.utils.safestring import SafeString

from saga_monitor.domain.record import Record
from saga_monitor.domain.values import Decoder, well_formed
from saga_monitor.web.rendering.badges import copy_button, visible
from saga_monitor.web.rendering.record_text import Exact, exact, exact_value

_LONGEST_VALUE, _LONGEST_HEADER, _MOST_HEADERS = 3000, 300, 30


def record_html(record: Record, decode: Decoder, whole_url: str = "") -> SafeString:
    brief = bool(whole_url)
    value = exact_value(record, decode, _LONGEST_VALUE if brief else None)
    key = exact(record.key, _LONGEST_HEADER if brief else None)
    headers = [
        (well_formed(name), exact(data, _LONGEST_HEADER if brief else None))
        for name, data in record.headers[: _MOST_HEADERS if brief else None]
    ]
    headers_cut = len(headers) < len(record.headers) or any(data.cut for _, data in headers)

    parts = [_head("Key", key, f'<span class="exact wrap">{escape(key.text)}</span>')]
    if headers:
        pairs = [[name, _portable(data)] for name, data in headers]
        button = "" if headers_cut else copy_button(json.dumps(json.dumps(pairs, ensure_ascii=False)), "the headers")
        rows = "".join(
            f'<dt class="exact">{escape(visible(name))}</dt>'
            f'<dd><span class="exact">{escape(data.text)}</span>{_note(data)}</dd>'
            for name, data in headers
        )
        parts.append(f'<div class="record-head">Headers{button}</div><dl class="facts">{rows}</dl>')
    parts.append(_head("Value", value))
    if value.text:
        parts.append(f'<pre class="exact">\n{escape(value.text)}</pre>')
    if value.cut or key.cut or headers_cut:
        parts.append(f'<p class="small">This record is cut short here. <a href="{escape(whole_url)}">Show all</a></p>')
    return SafeString(f'<div class="record">{"".join(parts)}</div>')


def _head(title: str, data: Exact, inline: str = "") -> str:
    button = copy_button(data.clipboard, f"the {title.lower()}") if data.clipboard else ""
    return f'<div class="record-head">{title} {inline}{_note(data)}{button}</div>'


def _note(data: Exact) -> str:
    return f' <em class="muted">{data.note}</em>' if data.note else ""


def _portable(data: Exact) -> object:
    """As the API gives it."""
    if data.note.startswith("binary"):
        return {"base64": data.text}
    return None if data.note == "null" else data.text

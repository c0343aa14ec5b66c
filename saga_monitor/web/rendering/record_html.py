"""Renders a record's key, headers and value as HTML.

This is not a template, because a timeline shows dozens of records and a template renders them too slowly.
"""

import json
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from django.utils.safestring import SafeString

from saga_monitor.domain.record import Record
from saga_monitor.domain.values import Decoder, well_formed
from saga_monitor.web.rendering.badges import copy_button
from saga_monitor.web.rendering.record_text import DisplayText, display_bytes, display_value
from saga_monitor.web.rendering.text import visible


class _Limits(NamedTuple):
    value_length: int | None = None
    header_length: int | None = None
    """It limits the key too."""
    header_count: int | None = None


_WHOLE = _Limits()
_BRIEF = _Limits(value_length=3000, header_length=300, header_count=30)
"""Keeps a page with dozens of records small, whatever they hold."""


def record_html(record: Record, decode: Decoder, whole_url: str = "") -> SafeString:
    """Render a record, which must be redacted already. With `whole_url`, long parts are cut short and link there."""
    limits = _BRIEF if whole_url else _WHOLE
    value = display_value(record, decode, limits.value_length)
    key = display_bytes(record.key, limits.header_length)
    headers = [
        (well_formed(name), display_bytes(data, limits.header_length))
        for name, data in record.headers[: limits.header_count]
    ]
    headers_truncated = len(headers) < len(record.headers) or any(header.truncated for _, header in headers)

    parts = [_heading("Key", key, f'<span class="exact wrap">{escape(key.text)}</span>')]
    if headers:
        parts.append(_headers_html(headers, can_copy=not headers_truncated))
    parts.append(_heading("Value", value))
    if value.text:
        # A browser drops the first line break of a <pre>, which must not be the value's own.
        parts.append(f'<pre class="exact">\n{escape(value.text)}</pre>')
    if value.truncated or key.truncated or headers_truncated:
        parts.append(f'<p class="small">This record is cut short here. <a href="{escape(whole_url)}">Show all</a></p>')
    return SafeString(f'<div class="record">{"".join(parts)}</div>')


def _headers_html(headers: Sequence[tuple[str, DisplayText]], *, can_copy: bool) -> str:
    button = ""
    if can_copy:
        copied_text = json.dumps([[name, _as_in_api(header)] for name, header in headers], ensure_ascii=False)
        button = copy_button(json.dumps(copied_text), "the headers")
    rows = "".join(
        f'<dt class="exact">{escape(visible(name))}</dt>'
        f'<dd><span class="exact">{escape(header.text)}</span>{_note(header)}</dd>'
        for name, header in headers
    )
    return f'<div class="record-head">Headers{button}</div><dl class="facts">{rows}</dl>'


def _heading(title: str, part: DisplayText, inline_html: str = "") -> str:
    clipboard_json = part.clipboard_json
    button = copy_button(clipboard_json, f"the {title.lower()}") if clipboard_json else ""
    return f'<div class="record-head">{title} {inline_html}{_note(part)}{button}</div>'


def _note(part: DisplayText) -> str:
    return f' <em class="muted">{part.note}</em>' if part.note else ""


def _as_in_api(header: DisplayText) -> object:
    """Return a header's value in the JSON form that the API gives it."""
    if header.is_base64:
        return {"base64": header.text}
    return None if header.is_null else header.text

"""Downloads that are written as they are read, and in which a record's text stays text."""

import csv
import io
import itertools
import json
import re
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Any

from asgiref.sync import sync_to_async
from django.core.handlers.asgi import ASGIRequest
from django.http import HttpRequest, StreamingHttpResponse
from django.utils.http import content_disposition_header

_LINES_A_CHUNK = 500
# Where the list separator is a semicolon or a tab, a spreadsheet begins a new cell after one.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\0\"]*[=+\-@＝＋－＠])|^(?=[\t\r\n])")


def csv_download(
    request: HttpRequest, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> StreamingHttpResponse:
    lines = (_csv_line(row) for row in itertools.chain([header], rows))
    return download(request, name, "text/csv; charset=utf-8", lines)


def jsonl_download(request: HttpRequest, name: str, objects: Iterable[Any]) -> StreamingHttpResponse:
    return download(request, name, "application/x-ndjson", (json.dumps(each).encode() + b"\n" for each in objects))


def download(request: HttpRequest, name: str, content_type: str, lines: Iterator[bytes]) -> StreamingHttpResponse:
    chunks = iter(lambda: b"".join(itertools.islice(lines, _LINES_A_CHUNK)), b"")
    # Django gathers the whole of an iterator that is not of its server's kind.
    content = _asynchronously(chunks) if isinstance(request, ASGIRequest) else chunks
    response = StreamingHttpResponse(content, content_type=content_type)
    safe_name = re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII)
    response["Content-Disposition"] = content_disposition_header(True, safe_name) or ""
    return response


async def _asynchronously(chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
    while chunk := await sync_to_async(lambda: next(chunks, b""))():
        yield chunk


def _csv_line(row: Sequence[object]) -> bytes:
    line = io.StringIO()
    cells = (_FORMULA.sub(r"\1'", cell).replace("\0", "␀") if isinstance(cell, str) else cell for cell in row)
    csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(cells)
    return line.getvalue().encode("utf-8", "backslashreplace")

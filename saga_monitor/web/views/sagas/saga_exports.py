"""Exports the sagas that fit a list's filters, as CSV or JSON Lines."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from django.http import HttpRequest
from django.http.response import HttpResponseBase

from saga_monitor.domain.times import iso
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.filter_parser import FIELD
from saga_monitor.services.sagas.listing import every_saga
from saga_monitor.services.sagas.particulars import field_paths
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.store.columns import split_names
from saga_monitor.store.models import Saga
from saga_monitor.web.live.page import page_request_of, renders_refusals
from saga_monitor.web.rendering.downloads import csv_download, jsonl_download
from saga_monitor.web.schemas.sagas import ListedSaga
from saga_monitor.web.views.sagas.forms import page_filter
from saga_monitor.web.views.sagas.saga_rows import tally

# Scripts may read a CSV file by position, so a new column goes last. Those of the definitions' fields follow these.
_CSV_COLUMNS = (
    "type",
    "id",
    "state",
    "stuck",
    "at_steps",
    "dead_letters",
    "findings",
    "started_at",
    "progress_at",
    "cause",
    "run",
    "items",
    "amount",
    "currency",
    "failed_step",
    "failure_kind",
    "error",
    "resolved_as",
)


@renders_refusals
def export_csv(request: HttpRequest) -> HttpResponseBase:
    saga_filter = page_filter(page_request_of(request))
    paths = field_paths(active_definitions(), saga_filter)
    header = [*_CSV_COLUMNS, *(FIELD + path for path in paths)]
    rows = (_csv_cells(saga, paths) for saga in _exported_sagas(request, saga_filter))
    return csv_download(request, "sagas.csv", header, rows)


@renders_refusals
def export_jsonl(request: HttpRequest) -> HttpResponseBase:
    return jsonl_download(request, "sagas.jsonl", _exported_sagas(request, page_filter(page_request_of(request))))


def _exported_sagas(request: HttpRequest, saga_filter: SagaFilter) -> Iterator[dict[str, Any]]:
    """Return every saga that fits. A filter that the viewer may not use is refused here, before the download begins."""
    chunks = every_saga(active_definitions(), page_request_of(request).actor, saga_filter)
    return (saga for chunk in chunks for saga in _exported_chunk(chunk, saga_filter))


def _exported_chunk(sagas: list[Saga], saga_filter: SagaFilter) -> Iterator[dict[str, Any]]:
    for saga, listed in zip(sagas, ListedSaga.from_sagas(active_definitions(), sagas, saga_filter.cause), strict=True):
        yield listed.model_dump() | {
            "at_steps": split_names(saga.at_steps),
            "started_at": iso(saga.started_at),
            "progress_at": iso(saga.progress_at),
        }


def _csv_cells(saga: dict[str, Any], paths: list[str]) -> list[object]:
    flattened = saga | {
        "at_steps": " ".join(saga["at_steps"]),
        "findings": " ".join(saga["findings"]),
        "stuck": "true" if saga["stuck"] else "false",
        "cause": saga["cause"]["kind"] if saga["cause"] else "",
        "run": saga.get("run"),
        "items": "; ".join(
            f"{step}: {tally(items.values())}" for step, items in saga.get("items", {}).items() if items
        ),
        # As text, a negative amount would get an apostrophe, and a spreadsheet would leave it out of a sum.
        "amount": saga["amount"] and Decimal(saga["amount"]),
    }
    fields = {path: ", ".join(values) for path, values in saga["search"].items()} | saga["dimensions"]
    return [*(flattened[column] for column in _CSV_COLUMNS), *(fields.get(path) for path in paths)]

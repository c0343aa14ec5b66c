"""The dashboard's routes."""

from django.urls import path, register_converter
from django.urls.converters import StringConverter

from saga_monitor.web.views import health, overview
from saga_monitor.web.views.sagas import findings, records, saga_list, saga_page


class _AnyText(StringConverter):
    regex = r"[\s\S]+"


class _RowId(StringConverter):
    regex = "[0-9]{1,18}"

    def to_python(self, value: str) -> int:  # type: ignore[override]
        return int(value)


register_converter(_AnyText, "text")
register_converter(_RowId, "row")

urlpatterns = [
    path("", overview.overview, name="overview"),
    path("types/<str:name>", overview.saga_type, name="type"),
    path("find", saga_list.find, name="find"),
    path("sagas", saga_list.sagas, name="sagas"),
    path("sagas.csv", saga_list.export_csv, name="sagas-csv"),
    path("sagas.jsonl", saga_list.export_jsonl, name="sagas-jsonl"),
    path("sagas/<str:saga_type>/<text:saga_id>", saga_page.saga, name="saga"),
    # By the row's number, since whatever could follow a saga's id in a path could also be a part of that id.
    path("saga/<row:row_id>/resolve", saga_page.resolve, name="saga-resolve"),
    path("saga/<row:row_id>/reveal", records.reveal, name="saga-reveal"),
    path("saga/<row:row_id>/dump", records.dump, name="saga-dump"),
    path("records/<row:row_id>", records.record, name="record"),
    path("findings", findings.findings, name="findings"),
    path("findings/acknowledge", findings.acknowledge_all, name="findings-acknowledge"),
    path("findings/<row:row_id>/acknowledge", findings.acknowledge, name="finding-acknowledge"),
    path("health", health.health_page, name="health"),
    path("health/records", health.set_aside, name="set-aside"),
]

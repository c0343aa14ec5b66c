"""Routes the dashboard's pages.

The main menu marks its current link by how a URL's name begins: see the `nav` tag in `base.html`.
"""

from django.urls import path, register_converter
from django.urls.converters import StringConverter

from saga_monitor.domain.bulk_rules import BulkKind
from saga_monitor.web.views import accounts, audit, health
from saga_monitor.web.views.bulk_retries import pages as bulk_pages
from saga_monitor.web.views.bulk_retries import previews as bulk_previews
from saga_monitor.web.views.dead_letters import edit_page, letter_list, letter_page, resend_page, selection_actions
from saga_monitor.web.views.definitions import changes, history
from saga_monitor.web.views.first_run import pages as first_run
from saga_monitor.web.views.forms import MAX_DIGITS
from saga_monitor.web.views.overview import overview_page, type_page
from saga_monitor.web.views.sagas import findings, records, resolve_set, saga_exports, saga_list, saga_page


class _AnyTextConverter(StringConverter):
    """Matches any text, with slashes and line breaks, as a saga's id may be."""

    regex = r"[\s\S]+"


class _RowIdConverter(StringConverter):
    """Matches a number that fits a primary key."""

    regex = f"[0-9]{{1,{MAX_DIGITS}}}"

    def to_python(self, value: str) -> int:  # type: ignore[override]
        return int(value)


register_converter(_AnyTextConverter, "text")
register_converter(_RowIdConverter, "row")

_first_run = [
    path("first-run", first_run.topics, name="first-run"),
    path("first-run/start", first_run.start, name="first-run-start"),
    path("first-run/drafts", first_run.drafts, name="first-run-drafts"),
    path("first-run/cancel", first_run.cancel, name="first-run-cancel"),
    path("first-run/follow", first_run.follow, name="first-run-follow"),
]

_sagas = [
    path("find", saga_list.find, name="find"),
    path("sagas", saga_list.sagas, name="sagas"),
    path("sagas.csv", saga_exports.export_csv, name="sagas-csv"),
    path("sagas.jsonl", saga_exports.export_jsonl, name="sagas-jsonl"),
    path("sagas/<str:saga_type>/<text:saga_id>", saga_page.saga, name="saga"),
    # These go by the row's id, since whatever could follow a saga's id in a path could also be a part of that id.
    path("saga/<row:row_id>/resolve", saga_page.resolve, name="saga-resolve"),
    path("saga/<row:row_id>/reopen", saga_page.reopen, name="saga-reopen"),
    path("saga/<row:row_id>/reveal", records.reveal, name="saga-reveal"),
    path("saga/<row:row_id>/dump", records.dump, name="saga-dump"),
    path("saga-resolutions/new", resolve_set.preview, name="sagas-resolve"),
    path("saga-resolutions", resolve_set.confirm, name="sagas-resolve-confirm"),
    path("old-sagas/dismiss", resolve_set.dismiss_old, name="sagas-dismiss-old"),
    path("records/<row:row_id>", records.record, name="record"),
    path("findings", findings.findings, name="findings"),
    path("findings/acknowledge", findings.acknowledge_all, name="findings-acknowledge"),
    path("findings/<row:row_id>/acknowledge", findings.acknowledge, name="finding-acknowledge"),
]

_dead_letters = [
    path("dead-letters", letter_list.letters, name="letters"),
    path("dead-letters.csv", letter_list.export, {"file_format": "csv"}, name="letters-csv"),
    path("dead-letters.jsonl", letter_list.export, {"file_format": "jsonl"}, name="letters-jsonl"),
    path("dead-letters/claim", selection_actions.claim, name="letters-claim"),
    path("dead-letters/unclaim", selection_actions.unclaim, name="letters-unclaim"),
    path("dead-letters/snooze", selection_actions.snooze, name="letters-snooze"),
    path("dead-letters/wake", selection_actions.wake, name="letters-wake"),
    path("dead-letters/resolve", selection_actions.resolve, name="letters-resolve"),
    path("dead-letters/<int:letter_id>", letter_page.letter, name="letter"),
    path("dead-letters/<int:letter_id>/retry", letter_page.retry, name="letter-retry"),
    path("dead-letters/<int:letter_id>/resolve", letter_page.resolve, name="letter-resolve"),
    path("dead-letters/<int:letter_id>/reopen", letter_page.reopen, name="letter-reopen"),
    path("dead-letters/<int:letter_id>/whole", letter_page.whole, name="letter-whole"),
    path("dead-letters/<int:letter_id>/comment", letter_page.comment, name="letter-comment"),
    path("dead-letters/<int:letter_id>/edit", edit_page.edit, name="letter-edit"),
    path("dead-letters/<int:letter_id>/retries/<int:message_id>", edit_page.past_edit, name="letter-past-edit"),
    path("saga/<int:row_id>/resend", resend_page.preview, name="letters-resend"),
    path("saga/<int:row_id>/resend/send", resend_page.send, name="letters-resend-send"),
]

_retry_pages = bulk_pages.pages_of(BulkKind.RETRY)
_bulk_retries = [
    path("bulk-retries", _retry_pages.list, name="bulks"),
    path("bulk-retries/new", bulk_previews.preview_retries, name="bulk-new"),
    path("bulk-retries/start", bulk_previews.start_retries, name="bulk-start"),
    path("bulk-retries/<int:bulk_id>", _retry_pages.progress, name="bulk"),
    path("bulk-retries/<int:bulk_id>/pause", _retry_pages.pause, name="bulk-pause"),
    path("bulk-retries/<int:bulk_id>/resume", _retry_pages.resume, name="bulk-resume"),
    path("bulk-retries/<int:bulk_id>/cancel", _retry_pages.cancel, name="bulk-cancel"),
]

_resend_pages = bulk_pages.pages_of(BulkKind.RESEND)
_bulk_resends = [
    path("bulk-resends", _resend_pages.list, name="bulk-resends"),
    path("bulk-resends/new", bulk_previews.preview_resends, name="bulk-resend-new"),
    path("bulk-resends/start", bulk_previews.start_resends, name="bulk-resend-start"),
    path("bulk-resends/<int:bulk_id>", _resend_pages.progress, name="bulk-resend"),
    path("bulk-resends/<int:bulk_id>/pause", _resend_pages.pause, name="bulk-resend-pause"),
    path("bulk-resends/<int:bulk_id>/resume", _resend_pages.resume, name="bulk-resend-resume"),
    path("bulk-resends/<int:bulk_id>/cancel", _resend_pages.cancel, name="bulk-resend-cancel"),
]

_definitions = [
    path("definitions", history.definition_list, name="definitions"),
    path("definitions.zip", history.download_all, name="definitions-zip"),
    # Not `definitions/new`, since that may be a type's name.
    path("new-definition", changes.edit, name="definition-new"),
    path("definitions/<str:name>", history.version_page, name="definition"),
    path("definitions/<str:name>/edit", changes.edit, name="definition-edit"),
    path("definitions/<str:name>/retire", changes.retire, name="definition-retire"),
    path("definitions/<str:name>/versions/<row:number>", history.version_page, name="definition-version"),
    path("definitions/<str:name>/versions/<row:number>/file", history.download_version, name="definition-file"),
]

urlpatterns = [
    path("", overview_page.overview, name="overview"),
    path("types/<str:name>", type_page.saga_type, name="type"),
    *_first_run,
    *_sagas,
    *_dead_letters,
    *_bulk_retries,
    *_bulk_resends,
    *_definitions,
    path("audit", audit.audit, name="audit"),
    path("audit.csv", audit.export, {"file_format": "csv"}, name="audit-csv"),
    path("audit.jsonl", audit.export, {"file_format": "jsonl"}, name="audit-jsonl"),
    path("health", health.health_page, name="health"),
    path("health/records", health.unassigned_records, name="health-records"),
    path("accounts", accounts.accounts_page, name="accounts"),
]

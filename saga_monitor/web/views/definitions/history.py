"""Serves the list of definitions, each one's versions and diffs, and the downloads."""

from typing import Any, NamedTuple

from django.http import HttpRequest
from django.http.response import HttpResponseBase
from django.views.decorators.http import require_safe

from saga_monitor.live.changes import Subject
from saga_monitor.services.definition_changes.archive import file_name_of, zip_of_definitions
from saga_monitor.services.definition_changes.folders import folders_in_charge
from saga_monitor.services.definition_changes.versions import find_type, find_version, sagas_by_version, versions_of
from saga_monitor.services.definitions import active_definitions, file_of_version
from saga_monitor.services.errors import NotFoundError
from saga_monitor.services.ingest.rebuild import rebuild_progress
from saga_monitor.store.models import DefinitionVersion
from saga_monitor.store.models.installation import Source
from saga_monitor.web.live.page import PageRequest, live_page, refresh_on, renders_refusals
from saga_monitor.web.rendering.downloads import download
from saga_monitor.web.views.definitions.diff import diff_files, lines_of
from saga_monitor.web.views.definitions.forms import ComparisonForm
from saga_monitor.web.views.definitions.wording import HOW_APPLIED


class VersionRow(NamedTuple):
    """A version as a list shows it."""

    version: DefinitionVersion
    sagas: int

    @property
    def how(self) -> str:
        return HOW_APPLIED[Source(self.version.source)]


@live_page("definitions/list.html", refresh_on(Subject.DEFINITIONS))
def definition_list(page_request: PageRequest) -> dict[str, Any]:
    """List the followed saga types and then the retired ones, each with its latest version."""
    definitions = active_definitions(fresh=True)
    rows = []
    for each in sorted(definitions.types.values(), key=lambda each: (each.retired, each.stored_as)):
        counts = sagas_by_version(each)
        latest = VersionRow(versions_of(each)[0], counts[each.number])
        rows.append((each, latest, counts.total() - latest.sagas))
    return {"rows": rows, "follows_any": bool(definitions.followed), **_notices()}


@live_page("definitions/version.html", refresh_on(Subject.DEFINITIONS), urgent=True)
def version_page(page_request: PageRequest, name: str, number: int | None = None) -> dict[str, Any]:
    """Show a version, by default the latest, with its diff from another and the list of all."""
    saga_type = find_type(active_definitions(fresh=True), name)
    version = find_version(saga_type, saga_type.number if number is None else number)
    file = file_of_version(version)
    against = ComparisonForm.parse(page_request.params)["against"] or version.number - 1
    counts = sagas_by_version(saga_type)
    return {
        "type": saga_type,
        "shown": VersionRow(version, counts[version.number]),
        "file": file,
        "file_name": file_name_of(saga_type.stored_as, saga_type.file),
        "lines": lines_of(file.text),
        "against": against,
        "diff": diff_files(file_of_version(find_version(saga_type, against)), file) if against else None,
        "versions": [VersionRow(each, counts[each.number]) for each in versions_of(saga_type)],
        **_notices(),
    }


@require_safe
@renders_refusals
def download_version(request: HttpRequest, name: str, number: int) -> HttpResponseBase:
    """Download one version's text, under the name that the type's file has now."""
    saga_type = find_type(active_definitions(fresh=True), name)
    content = find_version(saga_type, number).text.encode(errors="replace")
    return download(request, file_name_of(saga_type.stored_as, saga_type.file), "application/yaml", iter([content]))


@require_safe
@renders_refusals
def download_all(request: HttpRequest) -> HttpResponseBase:
    """Download the followed definitions with their schema files."""
    definitions = active_definitions(fresh=True)
    if not definitions.followed:
        raise NotFoundError("No saga type is followed, so there is nothing to download.")
    return download(request, "definitions.zip", "application/zip", iter([zip_of_definitions(definitions)]))


def _notices() -> dict[str, Any]:
    """Return the context of `parts/notices.html`: the rebuild that is under way, and the folders in charge."""
    progress = rebuild_progress()
    return {
        "rebuild": progress,
        "rebuild_phase": progress.step if progress else "",
        "folders": folders_in_charge(),
    }

"""Serves the progress of a bulk retry or re-send with its buttons, and the lists of them."""

from typing import Any, NamedTuple

from django.http import QueryDict

from saga_monitor.domain.bulk_rules import RESEND_SKIPS, SKIPS, BulkKind
from saga_monitor.domain.states import BulkItemState
from saga_monitor.domain.times import SECOND
from saga_monitor.live.changes import Subject
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions import control
from saga_monitor.services.bulk_actions.pace import pace_of
from saga_monitor.services.dead_letters.failures import error_of
from saga_monitor.services.dead_letters.queries import load_runs
from saga_monitor.services.definitions import ActiveDefinitions, active_definitions
from saga_monitor.store.models import BulkItem
from saga_monitor.store.models.bulk_retries import OUTCOMES
from saga_monitor.store.paging import page
from saga_monitor.web.live.page import PageRequest, View, live_page, refresh_on
from saga_monitor.web.rendering.links import link
from saga_monitor.web.views.actions import page_action
from saga_monitor.web.views.bulk_retries.forms import ItemFilterForm, ResumeForm
from saga_monitor.web.views.forms import CursorForm

URL_NAMES: dict[str, str] = {BulkKind.RETRY: "bulk", BulkKind.RESEND: "bulk-resend"}
"""The name of each kind's progress page, with which the names of its buttons' addresses begin."""

_PAGE_SIZE = 30


class BulkPages(NamedTuple):
    """The views of one kind of bulk action."""

    list: View
    progress: View
    pause: View
    resume: View
    cancel: View


def pages_of(kind: BulkKind) -> BulkPages:
    """Make the views for one kind. They know nothing of the other kind's ids."""
    url_name = URL_NAMES[kind]

    @live_page("bulk_retries/list.html", refresh_on(Subject.BULKS))
    def bulk_list(page_request: PageRequest) -> dict[str, Any]:
        cursor = CursorForm.parse(page_request.params)["cursor"]
        return {"page": page(control.bulks_of(kind), _PAGE_SIZE, cursor), "words": kind}

    @live_page("bulk_retries/progress.html", refresh_on(Subject.BULKS, Subject.LETTERS))
    def progress(page_request: PageRequest, bulk_id: int) -> dict[str, Any]:
        return _progress_context(page_request, bulk_id, kind)

    @page_action(url_name)
    def pause(actor: Actor, data: QueryDict, bulk_id: int) -> str:
        control.pause_bulk(actor, bulk_id, kind)
        return "You paused it. The answers to what it has sent are still counted."

    @page_action(url_name)
    def resume(actor: Actor, data: QueryDict, bulk_id: int) -> str:
        control.resume_bulk(actor, bulk_id, ResumeForm.parse(data)["rate"], kind)
        return "You resumed it."

    @page_action(url_name)
    def cancel(actor: Actor, data: QueryDict, bulk_id: int) -> str:
        control.cancel_bulk(actor, bulk_id, kind)
        return f"It is cancelled. The {kind.sends}s that it has not sent are free again."

    return BulkPages(bulk_list, progress, pause, resume, cancel)


def explain_skips(kind: BulkKind, counts_by_reason: dict[str, int]) -> list[tuple[str, int]]:
    """Pair the explanation of each reason for skipping with its count."""
    sentences = SKIPS if kind == BulkKind.RETRY else RESEND_SKIPS
    return [(text, counts_by_reason[reason]) for reason, text in sentences.items() if reason in counts_by_reason]


def _progress_context(page_request: PageRequest, bulk_id: int, kind: BulkKind) -> dict[str, Any]:
    """Show how far a bulk action is, and what came of each of its items."""
    definitions = active_definitions()
    bulk = control.find_bulk(bulk_id, kind)
    form = ItemFilterForm.parse(page_request.params)
    items = page(control.items_of(bulk, form["outcome"]), _PAGE_SIZE, form["cursor"], newest_first=False)
    load_runs(item.letter for item in items.items if item.letter)
    pace = pace_of(definitions, bulk)
    # While it keeps up, the rate that was asked for gives the steadier estimate.
    expected_rate = pace.rate if pace.held_back_by else bulk.rate
    return {
        "bulk": bulk,
        "words": kind,
        "urls": {button: link(f"{URL_NAMES[kind]}-{button}", bulk.pk) for button in ("pause", "resume", "cancel")},
        "rows": [(item, _describe_item(definitions, item)) for item in items.items],
        "step_errors": control.step_errors(definitions, bulk),
        "error_sample_size": control.ERROR_SAMPLE_SIZE,
        "next": items.next,
        "skips": explain_skips(kind, bulk.skipped_because),
        "outcome_tabs": [(outcome, _outcome_title(outcome)) for outcome in OUTCOMES],
        "selected_outcome": form["outcome"],
        "rate": f"{bulk.rate:g}",
        "time_left": round(bulk.waiting / expected_rate * SECOND) if expected_rate else None,
        "achieved_rate": None if pace.rate is None else f"{float(f'{pace.rate:.3g}'):g}",
        "held_back_by": pace.held_back_by,
    }


def _describe_item(definitions: ActiveDefinitions, item: BulkItem) -> str:
    """Give the text that best explains an item's outcome. It is '' where there is nothing to say, or no error."""
    if item.state == BulkItemState.STEP_FAILED:
        return error_of(definitions, control.failed_step_of(item))
    if item.letter:
        return str(item.letter.send_problem or SKIPS.get(item.skip_reason) or item.letter.error)
    return str((item.send and item.send.problem) or RESEND_SKIPS.get(item.skip_reason, ""))


def _outcome_title(outcome: str) -> str:
    return "Not sent" if outcome == "waiting" else outcome.replace("_", " ").capitalize()

"""The record that a stuck saga is waiting on, and what came of sending it again."""

from typing import Any

from django.http import QueryDict

from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters import resend
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.queries import judge_stored
from saga_monitor.web.live.page import PageRequest, live_page, on
from saga_monitor.web.views.dead_letters.forms import acting
from saga_monitor.web.views.sagas.saga_page import saga_of_row


@live_page("letters/resend.html", on("sagas", "letters"))
def preview(page_request: PageRequest, row_id: int) -> dict[str, Any]:
    saga = saga_of_row(row_id)
    step, found = resend.preview_resend(active_definitions(), page_request.actor, saga, page_request.get("step"))
    verdict = judge_stored(active_definitions(), saga)[2]
    return {
        "saga": saga,
        "step": step,
        "steps": verdict.shape.at if verdict else (),
        "preview": found,
        "warning": resend.WARNING,
        "resends": resend.resends_of(active_definitions(), saga),
    }


@acting("letters-resend")
def send(actor: Actor, form: QueryDict, row_id: int) -> str:
    step, reason = form.get("step", ""), form.get("reason", "")
    resend.resend(actor, saga_of_row(row_id), step, force=form.getlist("risks"), reason=reason)
    return "The re-send is queued. It counts as recovered only when the step answers."

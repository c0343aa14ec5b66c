"""The record that a stuck saga is waiting on, and what came of sending it again."""

from typing import Any

from django.http import QueryDict

from saga_monitor.services.actors import Actor
from saga_monitor.services.reading.saga_queries import judged
from saga_monitor.services.retries import resending
from saga_monitor.web.desk.forms import acting
from saga_monitor.web.pages.live_page import Ask, live_page, on
from saga_monitor.web.pages.saga_page import saga_of_row


@live_page("letters/resend.html", on("sagas", "letters"))
def resend(ask: Ask, row_id: int) -> dict[str, Any]:
    saga = saga_of_row(row_id)
    step, preview = resending.preview_resend(ask.actor, saga, ask.get("step"))
    verdict = judged(saga)[2]
    return {
        "saga": saga,
        "step": step,
        "steps": verdict.shape.at if verdict else (),
        "preview": preview,
        "warning": resending.WARNING,
        "resends": resending.resends_of(saga),
    }


@acting("letters-resend")
def send(actor: Actor, form: QueryDict, row_id: int) -> str:
    step, reason = form.get("step", ""), form.get("reason", "")
    resending.resend(actor, saga_of_row(row_id), step, force=form.getlist("risks"), reason=reason)
    return "The re-send is queued. It counts as recovered only when the step answers."

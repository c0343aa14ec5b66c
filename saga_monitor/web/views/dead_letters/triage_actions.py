"""Claims and snoozes, of one letter, a selection or a group."""

from django.http import QueryDict

from saga_monitor.domain.times import HOUR
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters import triage
from saga_monitor.web.views.dead_letters.forms import acting, counted, selection_of, whole_number


@acting("letters")
def claim(actor: Actor, form: QueryDict) -> str:
    return f"You claimed {counted(triage.claim(actor, selection_of(form), take_over='take_over' in form))}."


@acting("letters")
def unclaim(actor: Actor, form: QueryDict) -> str:
    return f"You released {counted(triage.unclaim(actor, selection_of(form)))}."


@acting("letters")
def snooze(actor: Actor, form: QueryDict) -> str:
    span = whole_number(form.get("hours", "1"), "The number of hours") * HOUR
    return f"You snoozed {counted(triage.snooze(actor, selection_of(form), span))}."


@acting("letters")
def wake(actor: Actor, form: QueryDict) -> str:
    return f"You woke {counted(triage.wake(actor, selection_of(form)))}."

"""Parses the input of the pages of bulk retries and re-sends."""

from saga_monitor.web.views.dead_letters.forms import SelectionForm
from saga_monitor.web.views.forms import CursorForm, NumberField, PageForm, TextField, TypedTextField, WholeNumberField
from saga_monitor.web.views.sagas.selection_form import SagaSelectionForm

_INVALID_RATE = "The rate must be a number: how many to send in a second."


class _PaceForm(PageForm):
    rate = NumberField(_INVALID_RATE)
    canary = WholeNumberField("The canary")
    reason = TypedTextField()
    once = TextField()
    """The idempotency key that the preview made up."""


class StartForm(_PaceForm, SelectionForm):
    """Parses the form that starts a bulk retry."""


class StartResendForm(_PaceForm, SagaSelectionForm):
    """Parses the form that starts a bulk re-send."""


class ResumeForm(PageForm):
    rate = NumberField(_INVALID_RATE)


class ItemFilterForm(CursorForm):
    outcome = TextField()

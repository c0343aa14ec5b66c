"""Parses the input of the dead-letter pages."""

import json
from typing import Any

from django.core.exceptions import ValidationError

from saga_monitor.domain.states import Resolution
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.web.views.actions import NOTHING_TICKED
from saga_monitor.web.views.forms import (
    CommaSeparatedField,
    CursorForm,
    FlagField,
    OptionalTextField,
    OptionalTypedTextField,
    PageForm,
    ReasonForm,
    ResolutionForm,
    TextField,
    TextListField,
    TypedTextField,
    WholeNumberField,
    parse_whole_number,
)


class LetterListForm(CursorForm):
    status = TextField()
    answer = TextField()
    type = TextField()
    group = TextField()
    claimed_by = TextField()
    q = TextField()
    sort = TextField()
    groups = TextField()
    """`all` shows more than the first few groups."""


class SelectionForm(PageForm):
    """Parses which letters to act on, by their ids or their group, and gives them as `selection`."""

    group = TextField()
    ids = CommaSeparatedField()
    as_of = TextField()
    """What the preview returned, or when the list was rendered."""

    def clean_ids(self) -> list[int]:
        ids = self.cleaned_data["ids"]
        if not ids and not self.cleaned_data["group"]:
            raise ValidationError(NOTHING_TICKED)
        return [parse_whole_number(text, "A letter's id") for text in ids]

    def clean(self) -> dict[str, Any]:
        if not self.errors:
            cleaned = self.cleaned_data
            cleaned["selection"] = Selection(cleaned["ids"], cleaned["group"], cleaned["as_of"])
        return self.cleaned_data


class ClaimForm(SelectionForm):
    take_over = FlagField()


class SnoozeForm(SelectionForm):
    field_order = ["hours"]

    hours = WholeNumberField("The number of hours", if_absent="1")


class CloseSagaForm(ResolutionForm):
    """Parses whether to close a letter's saga too. The outcome is asked only then, and counts only then."""

    close_saga = FlagField()

    def clean(self) -> dict[str, Any]:
        if not self.cleaned_data["close_saga"]:
            self.cleaned_data["outcome"] = Resolution.UNKNOWN
        return self.cleaned_data


class ResolveSelectionForm(SelectionForm):
    reason = OptionalTypedTextField()
    """It is absent until the operator has seen the page that asks for it."""


class ResolveForm(ReasonForm, CloseSagaForm):
    """Parses the resolution of one letter."""


class RetryForm(ReasonForm):
    risks = TextListField()
    """The risks that the operator accepts."""


class CommentForm(PageForm):
    text = TypedTextField()


class EditForm(RetryForm):
    """Parses each stage of an edit: opening the page, revealing hidden fields, the preview and the send."""

    reveal = FlagField()
    """The button that reveals hidden fields."""
    revealed = FlagField()
    """Keeps them revealed through the later stages."""
    value = OptionalTypedTextField()
    """It is absent at first, and where the value cannot be edited as text."""
    topic = OptionalTextField()
    """It is present from the preview on."""
    send = OptionalTextField()
    """The button that sends. Its value is the fingerprint of the edit that was previewed."""


class ResendTargetForm(PageForm):
    step = TextField()
    item = TextField()


class ResendForm(RetryForm):
    step = TextField()
    item_json = TextField()
    """The item as a JSON string, since a browser rewrites the line breaks and NUL characters of a form's field."""
    direction = TextField()
    """`undo` or `forward`, as the page said. It is empty where the sender does not say."""

    def clean(self) -> dict[str, Any]:
        try:
            item = json.loads(self.cleaned_data["item_json"] or '""')
        except (ValueError, RecursionError):
            item = None
        if not isinstance(item, str):
            raise ValidationError("The item must be given as a JSON string.")
        return self.cleaned_data | {"item": item}

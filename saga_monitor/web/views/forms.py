"""Provides the form and the fields with which every page parses its query or its POST body.

Django's own fields strip text, refuse NUL and refuse `nan`. These do not: a saga's id may be any text, and the
services check what a value means, so that the pages and the API refuse it in the same words. Where a key is
repeated, its last value counts, except in a `TextListField`.
"""

from collections.abc import Mapping
from typing import Any

from django import forms
from django.core.exceptions import ValidationError
from django.http import QueryDict

from saga_monitor.domain.states import Resolution
from saga_monitor.services.errors import InvalidError
from saga_monitor.web.auth.redirects import safe_redirect_target

MAX_DIGITS = 18
"""Every number of this many digits fits a 64-bit column."""


class PageForm(forms.Form):
    """Parses a page's input. The templates write their own HTML, so these forms are never rendered."""

    @classmethod
    def parse(cls, data: QueryDict) -> dict[str, Any]:
        """Return the cleaned values, or raise `InvalidError` with the message of the first field that is wrong."""
        form = cls(data)
        for errors in form.errors.as_data().values():
            raise InvalidError(errors[0].messages[0])
        return form.cleaned_data


class _PageField(forms.Field):
    """Is never required, since an empty value either is allowed or has an error message of its own."""

    def __init__(self) -> None:
        super().__init__(required=False)


class TextField(_PageField):
    """Gives text exactly as it was sent, or an empty string if the key is absent."""

    def __init__(self, *, strip: bool = False) -> None:
        super().__init__()
        self.strip = strip

    def to_python(self, value: str | None) -> str:
        text = value or ""
        return text.strip() if self.strip else text


class OptionalTextField(_PageField):
    """Gives text exactly as it was sent, or None if the key is absent."""


class TypedTextField(TextField):
    """Gives what was typed into a text area, where a line break counts as one character."""

    def to_python(self, value: str | None) -> str:
        return normalize_line_breaks(super().to_python(value))


class OptionalTypedTextField(_PageField):
    """Gives what was typed into a text area, or None if the key is absent."""

    def to_python(self, value: str | None) -> str | None:
        return None if value is None else normalize_line_breaks(value)


def normalize_line_breaks(text: str) -> str:
    """Turn CR LF into LF, because a browser sends every line break of a text area as CR LF."""
    return text.replace("\r\n", "\n")


class TextListField(_PageField):
    """Gives every value of a repeated key."""

    widget = forms.MultipleHiddenInput


class CommaSeparatedField(TextListField):
    """Gives the items of `key=a,b&key=c` as one list, without spaces around them or empty ones."""

    def to_python(self, value: list[str] | None) -> list[str]:
        return [item for text in value or () for item in map(str.strip, text.split(",")) if item]


class _PresenceWidget(forms.Widget):
    def value_from_datadict(self, data: Mapping[str, Any], files: object, name: str) -> bool:
        return name in data


class FlagField(_PageField):
    """Tells whether the key was sent. A `BooleanField` would read a pressed button's empty value as false."""

    widget = _PresenceWidget


class WholeNumberField(_PageField):
    """Gives a number that is written in digits alone. `subject` begins its error message."""

    def __init__(self, subject: str, *, if_absent: str = "") -> None:
        super().__init__()
        self.subject = subject
        self.if_absent = if_absent

    def to_python(self, value: str | None) -> int:
        return parse_whole_number(self.if_absent if value is None else value, self.subject)


class NumberField(_PageField):
    """Gives a float. It lets `nan` and `inf` pass, for the check of the range to refuse."""

    def __init__(self, error_message: str) -> None:
        super().__init__()
        self.error_message = error_message

    def to_python(self, value: str | None) -> float:
        try:
            return float(value or "")
        except ValueError:
            raise ValidationError(self.error_message) from None


def parse_whole_number(text: str, subject: str) -> int:
    """Read ASCII digits as a number, or raise `ValidationError` with a sentence that begins with `subject`."""
    if not (text.isascii() and text.isdigit() and len(text) <= MAX_DIGITS):
        raise ValidationError(f"{subject} must be a whole number.")
    return int(text)


class CursorForm(PageForm):
    """Parses which page of a list to show."""

    cursor = TextField()


class ReasonForm(PageForm):
    """Parses the reason that an operator gives for the audit log."""

    reason = TypedTextField()


class ResolutionForm(PageForm):
    """Parses what an operator says came of the sagas that they resolve."""

    outcome = TextField()

    def clean_outcome(self) -> Resolution:
        try:
            return Resolution(self.cleaned_data["outcome"] or Resolution.UNKNOWN)
        except ValueError:
            raise ValidationError(f"The outcome must be one of {', '.join(Resolution)}.") from None


class BackForm(PageForm):
    """Parses the page to go back to after a POST. An address on another site is dropped."""

    back = TextField()

    def clean_back(self) -> str:
        return safe_redirect_target(self.cleaned_data["back"])

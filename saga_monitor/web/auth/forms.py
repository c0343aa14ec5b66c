"""The forms for signing in and for changing one's password.

No field is required, and none is checked by itself. A blank or odd name or password is simply a wrong one, which gets
the same answer and counts against the same limit as any other guess.
"""

from typing import Any

from django import forms


class _UncheckedField(forms.CharField):
    """Takes any text or none. Django's usual refusal of a NUL character is left out."""

    def __init__(self, *, strip: bool) -> None:
        super().__init__(required=False, strip=strip)
        self.validators = []


class SignInForm(forms.Form):
    """A name and a password. This form is always valid. Spaces around a password are a part of it."""

    username = _UncheckedField(strip=True)
    password = _UncheckedField(strip=False)


class PasswordChangeForm(forms.Form):
    """The current password, and the new one twice. `accounts.set_password` judges whether the new one is strong."""

    old = _UncheckedField(strip=False)
    new = _UncheckedField(strip=False)
    again = _UncheckedField(strip=False)

    def clean(self) -> dict[str, Any]:
        if self.cleaned_data["new"] != self.cleaned_data["again"]:
            raise forms.ValidationError("The two new passwords differ.")
        return self.cleaned_data

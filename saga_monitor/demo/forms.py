"""Parses the input of the Demo page. The participants' `Controls` check the ranges."""

from collections.abc import Collection
from typing import Any

from django.core.exceptions import ValidationError

from participants import catalog
from participants.chassis.faults import KINDS_WITHOUT_SHARE, Fault, Kind
from participants.incidents import INCIDENTS
from saga_monitor.web.views.forms import FlagField, NumberField, OptionalTextField, PageForm, TextField


class StartSagaForm(PageForm):
    type = TextField()

    def clean_type(self) -> str:
        return _require_choice(self.cleaned_data["type"], catalog.SAGAS)


class RateForm(PageForm):
    rate = NumberField("Give a number for rate")


class FaultForm(PageForm):
    """Parses the table of faults, and gives the one whose button was pressed as `fault`."""

    clear = FlagField()
    on = OptionalTextField()
    """Like `off`, it holds a service and a kind of fault, with a space between them."""
    off = TextField()
    percent = TextField()
    """This and `seconds` come with every button, and must be numbers only where they are used."""
    seconds = TextField()

    def clean(self) -> dict[str, Any]:
        values = self.cleaned_data
        if values["clear"]:
            return values
        service, _, kind_name = (values["on"] or values["off"]).partition(" ")
        kind = Kind(_require_choice(kind_name, list(Kind)))
        if values["on"] is None:
            return values | {"fault": Fault(service, kind)}
        share = 1 if kind in KINDS_WITHOUT_SHARE else self._number("percent") / 100
        return values | {"fault": Fault(service, kind, share=share, seconds=self._number("seconds"))}

    def _number(self, name: str) -> float:
        return NumberField(f"Give a number for {name}").to_python(self.cleaned_data[name])


class IncidentForm(PageForm):
    """Parses which incident to start or end, and gives it as `incident`."""

    start = TextField()
    end = OptionalTextField()

    def clean(self) -> dict[str, Any]:
        values = self.cleaned_data
        name = values["start"] if values["end"] is None else values["end"]
        return values | {"incident": INCIDENTS[_require_choice(name, INCIDENTS)]}


def _require_choice(name: str, choices: Collection[str]) -> str:
    if name not in choices:
        raise ValidationError(f"{name!r} is none of {', '.join(choices)}")
    return name

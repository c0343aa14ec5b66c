"""Keeps what a saga's records say about it besides its progress: its amount, its dimensions and its errors' texts.

Each is the least of some candidates, so the order in which the records arrive does not matter.
"""

import sys
from decimal import Decimal
from functools import lru_cache

from saga_monitor.domain.definition import SAGA_FAILED, AmountSource, Definition, slot
from saga_monitor.domain.event import Event
from saga_monitor.domain.fields import Field, is_blank
from saga_monitor.domain.money import Money, amount_of, amount_text, currency_of, from_minor_units
from saga_monitor.domain.originals import field_text
from saga_monitor.domain.redaction import HIDDEN, may_hide, quoted_secrets
from saga_monitor.domain.routes import Route, nameless_routes
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import text_of

Candidate = tuple[Micros, int, str]
"""A value as text, after its record's time and its `Route.rank`, by which the earliest is chosen."""
Attributes = dict[str, Candidate]
"""The chosen candidates: by a dimension's path, by `_ERROR` and a signal's slot, or by one of the two keys below."""

# No field's path is one of these, since only a few may begin with `$`.
_AMOUNT = "$amount"
_CURRENCY = "$currency"
_ERROR = "$error:"

MAX_DIMENSION_LENGTH = 200
"""A longer value is cut. It is unlikely to be one that sagas share."""
MAX_ERROR_LENGTH = 1000
"""A summary keeps the start of an error. The record has all of it."""
# The signals whose `error` may say why a saga was rolled back.
_SIGNALS_WITH_REASONS = ("failed", "compensating", "compensated")
# A dead letter, or a record under `also`, comes after any signal of the same time.
_LAST_RANK = sys.maxsize


def take_attributes(attributes: Attributes, event: Event) -> None:
    """Offer the event's amount, currency and dimensions. Those of a dead letter are read from its original."""
    definition = event.definition
    source = event.original or event
    record, value = source.record, source.value
    time = event.time
    rank = event.routes[0].rank if event.routes and event.routes[0].rank >= 0 else _LAST_RANK
    for field in definition.dimensions:
        if _may_be_earliest(attributes, field.path, time):
            found = field.read_one(record, value)
            if not is_blank(found) and (text := text_of(found)):
                for secret in quoted_secrets(text, definition.redact, record, value) if definition.redact else ():
                    text = text.replace(secret, HIDDEN)
                _offer(attributes, field.path, (time, rank, text[:MAX_DIMENSION_LENGTH]))

    fields = definition.amount
    if fields is None:
        return
    may_give_amount = _may_be_earliest(attributes, _AMOUNT, time)
    currency = None
    if fields.currency and (may_give_amount or _may_be_earliest(attributes, _CURRENCY, time)):
        currency = currency_of(fields.currency.read_one(record, value))
        if currency:
            _offer(attributes, _CURRENCY, (time, rank, currency))
    if may_give_amount:
        amount = amount_of(fields.field.read(record, value))
        if amount is not None:
            _offer(attributes, _AMOUNT, (time, rank, f"{amount} {currency or ''}"))


def take_error(attributes: Attributes, route: Route, event: Event) -> None:
    """Offer the text that a route's `error` field holds.

    A step's latest failure is the one that stands. Of replies that name no step, the first began the rollback.
    """
    if route.signal not in _SIGNALS_WITH_REASONS:
        return
    if text := field_text(route.match.error, event.record, event.value).strip():
        is_latest_wanted = route.signal == "failed" and not route.nameless
        order = -event.time if is_latest_wanted else event.time
        _offer(attributes, _ERROR + route.slot, (order, 0, text[:MAX_ERROR_LENGTH]))


def merge_attributes(attributes: Attributes, others: Attributes) -> None:
    for key, candidate in others.items():
        _offer(attributes, key, candidate)


def _may_be_earliest(attributes: Attributes, key: str, time: Micros) -> bool:
    known = attributes.get(key)
    return known is None or time <= known[0]


def _offer(attributes: Attributes, key: str, candidate: Candidate) -> None:
    known = attributes.get(key)
    if known is None or candidate < known:
        attributes[key] = candidate


def money_of(definition: Definition, attributes: Attributes) -> Money | None:
    """Return the saga's amount. It has none until its records have given both a number and a currency."""
    written = written_money(definition, attributes)
    return Money(Decimal(written[0]), written[1]) if written else None


def written_money(definition: Definition, attributes: Attributes) -> tuple[str, str] | None:
    """Return `money_of` as the amount's text and the currency.

    The currency is that of the amount's own record, or else the earliest in any record.
    """
    source = definition.amount
    if source is None or _AMOUNT not in attributes or _is_hidden(definition, source.field):
        return None
    number, _, own_currency = attributes[_AMOUNT][2].partition(" ")
    currency = source.fixed_currency or own_currency or (attributes[_CURRENCY][2] if _CURRENCY in attributes else "")
    return _written(source, number, currency) if currency else None


def _written(source: AmountSource, number: str, currency: str) -> tuple[str, str] | None:
    amount = amount_of(from_minor_units(Decimal(number), currency)) if source.minor_units else Decimal(number)
    return None if amount is None else (amount_text(amount, currency), currency)


def dimensions_of(definition: Definition, attributes: Attributes) -> dict[str, str]:
    """Return the values of the dimensions that the saga's records have, by path, in the definition's order."""
    return {path: attributes[path][2] for path in _shown_dimensions(definition) if path in attributes}


@lru_cache(maxsize=1024)
def _shown_dimensions(definition: Definition) -> tuple[str, ...]:
    return tuple(field.path for field in definition.dimensions if not _is_hidden(definition, field))


@lru_cache(maxsize=1024)
def _is_hidden(definition: Definition, field: Field) -> bool:
    """Say whether `redact` covers a field. A file cannot say so, but a version also hides what later ones hide."""
    return any(may_hide(hidden, field) for hidden in definition.redact)


def step_error(definition: Definition, attributes: Attributes, step: str) -> str:
    """Return the text with which a step failed, or ''. It is not masked."""
    shared = (route for route in nameless_routes(definition).values() if route.signal == "failed")
    slots = [slot(step, "failed"), *(route.slot for route in shared if step in route.steps)]
    return next((attributes[_ERROR + name][2] for name in slots if _ERROR + name in attributes), "")


def rollback_error(attributes: Attributes) -> str:
    """Return the reason that the saga's own failure gives, or else its first compensation, or ''. It is not masked."""
    if _ERROR + SAGA_FAILED in attributes:
        return attributes[_ERROR + SAGA_FAILED][2]
    reasons = [each for key, each in attributes.items() if key.startswith(_ERROR) and not key.endswith("/failed")]
    return min(reasons)[2] if reasons else ""

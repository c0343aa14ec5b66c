"""Reads a `SagaFilter` from a query or from a JSON object, and writes it back.

Pages, exports, the API and actions all read their filters here, so a key has one meaning everywhere.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import TypeVar
from urllib.parse import parse_qs, urlencode

from saga_monitor.config.durations import duration_text, parse_duration
from saga_monitor.domain.blame import FailureKind
from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.redaction import HIDDEN
from saga_monitor.domain.spellings import spellings_of
from saga_monitor.domain.states import Resolution, SagaState
from saga_monitor.domain.stuck_causes import CauseKind
from saga_monitor.domain.times import Micros, iso, parse_instant
from saga_monitor.domain.values import text_of
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import InvalidError, MisspeltError
from saga_monitor.services.near_misses import closest, meant_name
from saga_monitor.services.sagas.causes import CauseFilter
from saga_monitor.services.sagas.queries import OUTCOMES, SagaFilter, SagaSort, hidden_search_fields
from saga_monitor.store.models import SearchTerm

FIELD = "field."
"""With the path of a `search` or `dimensions` field after it, it is a key."""
CAUSE_SCOPE = ("group", "topic", "partition")
"""The keys that narrow `cause`."""
FILTER_KEYS = (
    "q",
    "match",
    "type",
    "state",
    "outcome",
    "stuck",
    "step",
    "waiting",
    "cause",
    *CAUSE_SCOPE,
    "finding",
    "failed_step",
    "failure_kind",
    "error",
    "since",
    "until",
    "stuck_since",
    "stuck_until",
    "sort",
)

_PAGING_KEYS = ("limit", "cursor")
_BOOLEANS = {"true": True, "false": False, "True": True, "False": False, "1": True, "0": False}
# This is in the year 5138. A later time in a filter can only be a mistake.
_LATEST_INSTANT = 10**17
# Every number of this many digits fits a 64-bit column.
_MAX_DIGITS = 18
# Each value of a field adds to the query, whose size the databases limit.
_MAX_FIELD_VALUES = 100
# An error message quotes no more of a key or a value.
_MAX_QUOTED = 80

Params = Mapping[str, Sequence[str]]
"""Each key of a query with its values."""
_Choice = TypeVar("_Choice", bound=str)


class Match(StrEnum):
    """How `q` is compared with a saga's id."""

    EXACT = "exact"
    PREFIX = "prefix"


def filter_of_query(definitions: ActiveDefinitions, params: Params, *, match: Match = Match.EXACT) -> SagaFilter:
    """Read the filter of a list. An empty value does not narrow it, and `match` is the default of that key.

    Raises `MisspeltError` for a near miss of a key, and `InvalidError` for a wrong value. Other keys are ignored.
    """
    known = _known_keys(definitions)
    for key in params:
        if key not in (*known, *_PAGING_KEYS) and (advice := _advice(key, [*known, *_PAGING_KEYS])):
            raise MisspeltError(f"There is no filter {_quoted(key)}. {advice}")
    return _read(definitions, params, match)


def filter_of_action(definitions: ActiveDefinitions, given: Mapping[str, object] | str) -> SagaFilter:
    """Read the filter that selects an action's sagas, from a JSON object or a query string.

    Whatever a list would ignore raises `InvalidError`, since it would widen the action.
    """
    values = parse_qs(given, keep_blank_values=True) if isinstance(given, str) else given
    known = _known_keys(definitions)
    for key in values:
        if key not in known:
            advice = _advice(key, known) or f"Use one of {', '.join(known)}."
            raise InvalidError(f"There is no filter {_quoted(key)}. {advice}")
    return _read(definitions, {key: _strict_texts(key, value) for key, value in values.items()}, Match.EXACT)


def filter_params(saga_filter: SagaFilter) -> dict[str, str | list[str]]:
    """Write a filter as the parameters that mean exactly it, wherever they are given. They are a JSON filter too."""
    cause = saga_filter.cause
    match = Match.PREFIX if saga_filter.id_prefix else Match.EXACT
    values = {
        "q": saga_filter.q,
        "match": match if saga_filter.q else None,
        "type": saga_filter.type,
        "state": ",".join(saga_filter.states),
        "outcome": saga_filter.outcome,
        "stuck": text_of(saga_filter.stuck),
        "step": saga_filter.step,
        "waiting": None if saga_filter.waiting_for is None else duration_text(saga_filter.waiting_for),
        "cause": cause and cause.kind,
        "group": cause and cause.group,
        "topic": cause and cause.topic,
        "partition": cause and text_of(cause.partition),
        "finding": saga_filter.finding,
        "failed_step": saga_filter.failed_step,
        "failure_kind": saga_filter.failure_kind,
        "error": saga_filter.error,
        "since": _instant_text(saga_filter.started_from),
        "until": _instant_text(saga_filter.started_before),
        "stuck_since": _instant_text(saga_filter.stuck_since),
        "stuck_until": _instant_text(saga_filter.stuck_until),
        "sort": None if saga_filter.sort == SagaSort.NEWEST else saga_filter.sort,
    }
    params: dict[str, str | list[str]] = {key: str(value) for key, value in values.items() if value}
    for name, texts in saga_filter.values_by_field.items():
        params[FIELD + name] = texts if len(texts) > 1 else texts[0]
    return params


def filter_query(saga_filter: SagaFilter) -> str:
    """Write a filter as a query string."""
    return urlencode(filter_params(saga_filter), doseq=True)


def shown_params(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> dict[str, str | list[str]]:
    """Write a filter for others to read, as in the audit log: the values of hidden fields are masked."""
    hidden = hidden_search_fields(definitions)

    def masked(text: str) -> str:
        is_hidden = text and SearchTerm.objects.filter(field__in=hidden, value__in=spellings_of(text)).exists()
        return HIDDEN if is_hidden else text

    fields = tuple((name, HIDDEN if name in hidden else masked(value)) for name, value in saga_filter.fields)
    return filter_params(replace(saga_filter, q=masked(saga_filter.q), fields=fields))


def _known_keys(definitions: ActiveDefinitions) -> list[str]:
    paths = {field.path for each in definitions.known.values() for field in (*each.search, *each.dimensions)}
    return [*FILTER_KEYS, *(FIELD + path for path in sorted(paths))]


def _advice(key: str, known: Collection[str]) -> str | None:
    """Say what an unknown key was meant to be, or return None if it resembles no filter."""
    field_keys = [each for each in known if each.startswith(FIELD)]
    if FIELD + key in known:
        return f"Did you mean “{FIELD}{key}”?"
    if meant_name(key.partition(".")[0], ("field", "fields", "dimension", "dimensions")):
        if not field_keys:
            return "No definition has a `search` or `dimensions` field."
        return f"Did you mean “{closest(key, field_keys)}”? The fields are {', '.join(field_keys)}."
    meant = meant_name(key, known)
    return f"Did you mean “{meant}”?" if meant else None


def _strict_texts(key: str, value: object) -> list[str]:
    """Turn the JSON value of an action's filter into the texts that a query would give."""
    items = value if isinstance(value, list) else [value]
    if len(items) > 1 and key != "state" and not key.startswith(FIELD):
        raise InvalidError(f"The filter “{key}” takes one value.")
    if any(isinstance(item, list | dict) for item in items):
        raise InvalidError(f"The filter “{key}” must be a text, a number or a boolean.")
    texts = [text_of(item) or "" for item in items]
    parts = _comma_separated(texts) if key == "state" else texts
    if not parts or not all(part.strip() for part in parts):
        raise InvalidError(f"The filter “{key}” is empty, which would select more sagas. Give a value or leave it out.")
    return texts


def _read(definitions: ActiveDefinitions, params: Params, default_match: Match) -> SagaFilter:
    values = _Values(params)
    states = {_one_of("state", state, list(SagaState)) for state in _comma_separated(params.get("state", ())) if state}
    outcome = values.choice("outcome", (*OUTCOMES, Resolution.ROLLED_BACK, Resolution.UNKNOWN))
    stuck_since, stuck_until = values.instant("stuck_since"), values.instant("stuck_until")
    if stuck_since is not None and stuck_until is not None and stuck_until < stuck_since:
        raise InvalidError("The filter “stuck_until” must not be before “stuck_since”.")
    q = values.exact("q")
    match = values.choice("match", list(Match)) or default_match
    return SagaFilter(
        type=values.stripped("type"),
        states=tuple(state.value for state in SagaState if state in states),
        stuck=values.boolean("stuck"),
        q=q,
        id_prefix=bool(q) and match == Match.PREFIX,
        step=_step(definitions, values.exact("step")),
        finding=values.choice("finding", FINDINGS) or "",
        waiting_for=values.duration("waiting"),
        started_from=values.instant("since"),
        started_before=values.instant("until"),
        cause=_cause(values),
        outcome=SagaState.FAILED if outcome == Resolution.ROLLED_BACK else outcome or "",
        fields=_fields(params),
        failed_step=_step(definitions, values.exact("failed_step")),
        failure_kind=values.choice("failure_kind", list(FailureKind)) or "",
        error=values.exact("error"),
        stuck_since=stuck_since,
        stuck_until=stuck_until,
        sort=values.choice("sort", list(SagaSort)) or SagaSort.NEWEST,
    )


class _Values:
    """Reads the keys that take one value. Of a repeated key, the last value counts."""

    def __init__(self, params: Params) -> None:
        self._params = params

    def exact(self, key: str) -> str:
        texts = self._params.get(key)
        return texts[-1] if texts else ""

    def stripped(self, key: str) -> str:
        return self.exact(key).strip()

    def choice(self, key: str, choices: Sequence[_Choice]) -> _Choice | None:
        text = self.stripped(key)
        return _one_of(key, text, choices) if text else None

    def boolean(self, key: str) -> bool | None:
        text = self.stripped(key)
        if text and text not in _BOOLEANS:
            raise InvalidError(f"The filter “{key}” must be one of true, false, and not {_quoted(text)}.")
        return _BOOLEANS.get(text)

    def whole_number(self, key: str) -> int | None:
        text = self.stripped(key)
        if text and not (text.isascii() and text.isdigit() and len(text) <= _MAX_DIGITS):
            raise InvalidError(f"The filter “{key}” must be a whole number, and not {_quoted(text)}.")
        return int(text) if text else None

    def duration(self, key: str) -> Micros | None:
        text = self.stripped(key)
        try:
            return parse_duration(text) if text else None
        except ValueError as error:
            raise InvalidError(f"The filter “{key}” is wrong: {error}.") from None

    def instant(self, key: str) -> Micros | None:
        text = self.stripped(key)
        if not text:
            return None
        instant = parse_instant(text)
        if instant is None or not 0 <= instant < _LATEST_INSTANT:
            raise InvalidError(
                f"The filter “{key}” must be a time such as 2026-01-31T09:30:00Z, and not {_quoted(text)}."
            )
        return instant


def _one_of(key: str, text: str, choices: Sequence[_Choice]) -> _Choice:
    if text not in choices:
        raise InvalidError(f"The filter “{key}” must be one of {', '.join(choices)}, and not {_quoted(text)}.")
    return next(choice for choice in choices if choice == text)


def _comma_separated(texts: Sequence[str]) -> list[str]:
    return [item.strip() for text in texts for item in text.split(",")]


def _step(definitions: ActiveDefinitions, text: str) -> str:
    """Strip a step's name, unless a step has it as given: a name may begin or end with a space."""
    return text if any(text in each.steps for each in definitions.known.values()) else text.strip()


def _cause(values: _Values) -> CauseFilter | None:
    kind = values.choice("cause", list(CauseKind))
    if kind:
        return CauseFilter(kind, values.exact("group"), values.stripped("topic"), values.whole_number("partition"))
    for key in CAUSE_SCOPE:
        if values.exact(key):
            raise InvalidError(f"The filter “{key}” narrows “cause”, so give that too.")
    return None


def _fields(params: Params) -> tuple[tuple[str, str], ...]:
    keys = [key for key in params if key.startswith(FIELD)]
    fields = {(key.removeprefix(FIELD), text) for key in keys for text in params[key] if text}
    if len(fields) > _MAX_FIELD_VALUES:
        raise InvalidError(f"A filter takes at most {_MAX_FIELD_VALUES} values of fields.")
    return tuple(sorted(fields))


def _instant_text(instant: Micros | None) -> str | None:
    return None if instant is None else iso(instant)


def _quoted(text: str) -> str:
    return f"“{text[:_MAX_QUOTED]}”"

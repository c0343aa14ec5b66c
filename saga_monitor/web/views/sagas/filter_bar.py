"""Shows a filter of sagas as the list's menus and as chips, each of which removes one condition."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlencode

from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import parse_instant
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.counts import NO_STEP
from saga_monitor.services.sagas.filter_parser import CAUSE_SCOPE, FIELD, filter_params
from saga_monitor.services.sagas.queries import SagaFilter, SagaSort, listed_definitions
from saga_monitor.web.rendering.badges import time_html
from saga_monitor.web.rendering.causes import CAUSE_WORDINGS
from saga_monitor.web.rendering.links import link
from saga_monitor.web.rendering.text import first_line, visible
from saga_monitor.web.views.sagas.flow_map import FORWARD_STATES
from saga_monitor.web.views.sagas.sentences import finding_title

ORDERS = {
    SagaSort.NEWEST: "newest first",
    SagaSort.WAITING: "longest waiting first",
    SagaSort.AMOUNT: "largest in each currency",
}

_TITLES = {
    "q": "Search",
    "type": "Type",
    "state": "State",
    "outcome": "Outcome",
    "stuck": "Stuck",
    "step": "Current step",
    "waiting": "Waiting at least",
    "cause": "Stuck because",
    "group": "Consumer group",
    "topic": "Topic",
    "partition": "Partition",
    "finding": "Finding",
    "failed_step": "Failed at",
    "failure_kind": "Failure",
    "error": "Error",
    "since": "Started from",
    "until": "Started before",
    "stuck_since": "Stuck from",
    "stuck_until": "Stuck before",
}
_STATE_OPTIONS = {
    ",".join(OPEN_STATES): "in flight",
    ",".join(FORWARD_STATES): "going forward",
    **{state.value: state.value for state in SagaState},
}
_OUTCOME_OPTIONS = {"completed": "completed", "failed": "failed or rolled back", "unknown": "resolved, unknown"}
_WAITING_OPTIONS = {duration: duration for duration in ("30s", "1m", "5m", "15m", "1h", "1d")}
_INSTANTS = ("since", "until", "stuck_since", "stuck_until")
# The form folds these away. Their chips show when one is in force.
_RARER = ("failed_step", "outcome", "stuck_since", "stuck_until")
# These mean nothing without the key, so they go with its chip.
_DEPENDENTS = {"cause": CAUSE_SCOPE, "q": ("match",)}

Pair = tuple[str, str]


class Control(NamedTuple):
    """Describes one menu of the filters or, where `options` is None, one picker of a time."""

    name: str
    title: str
    selected: str
    options: list[Pair] | None
    """Each value with its label. In a dict, a step that is named `items` would hide that method from the template."""


class Chip(NamedTuple):
    """One condition of a filter."""

    title: str
    label: str
    url: str
    """The list without this condition."""


@dataclass(frozen=True)
class FilterBar:
    """What the form above the list shows."""

    controls: list[Control]
    rarer_controls: list[Control]
    orders: list[Pair]
    carried: list[Pair]
    """The conditions that only a link sets. The form keeps them in hidden fields."""
    chips: list[Chip]


def filter_bar(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> FilterBar:
    params = filter_params(saga_filter).items()
    pairs = [(key, text) for key, value in params for text in (value if isinstance(value, list) else [value])]
    applied = dict(pairs)
    options = _options(definitions, saga_filter)
    controls = [_menu(name, choices, applied.get(name, "")) for name, choices in options.items()]
    controls += [Control(name, _TITLES[name], applied.get(name, ""), None) for name in _INSTANTS]
    has_amounts = any(definition.amount for definition in listed_definitions(definitions, saga_filter))
    orders = [sort for sort in ORDERS if sort != SagaSort.AMOUNT or has_amounts or sort == saga_filter.sort]
    in_controls = {"q", "sort", *options, *_INSTANTS}
    return FilterBar(
        controls=[control for control in controls if control.name not in _RARER],
        rarer_controls=[control for control in controls if control.name in _RARER],
        orders=[("" if sort == SagaSort.NEWEST else sort, ORDERS[sort]) for sort in orders],
        carried=[
            pair
            for pair in pairs
            if pair[0] not in in_controls and pair not in (("stuck", "true"), ("match", "prefix"))
        ],
        chips=list(_chips(pairs, options)),
    )


def _options(definitions: ActiveDefinitions, saga_filter: SagaFilter) -> dict[str, dict[str, str]]:
    """Give each menu's values with their labels."""
    steps = {step: step for definition in listed_definitions(definitions, saga_filter) for step in definition.steps}
    return {
        "type": {type_name: type_name for type_name in definitions.known},
        "state": _STATE_OPTIONS,
        "step": steps | {NO_STEP: "no step"},
        "waiting": _WAITING_OPTIONS,
        "cause": {kind.value: wording.title for kind, wording in CAUSE_WORDINGS.items()},
        "finding": {kind: finding_title(kind) for kind in FINDINGS},
        "failed_step": steps,
        "outcome": _OUTCOME_OPTIONS,
    }


def _menu(name: str, options: dict[str, str], selected: str) -> Control:
    """Build a menu. A value from the URL that it would not offer comes last."""
    if selected and selected not in options:
        options = options | {selected: selected}
    return Control(name, _TITLES[name], selected, list(options.items()))


def _chips(pairs: list[Pair], options: Mapping[str, Mapping[str, str]]) -> Iterator[Chip]:
    for key, text in pairs:
        if key in _TITLES or key.startswith(FIELD):
            others = [pair for pair in pairs if pair != (key, text) and pair[0] not in _DEPENDENTS.get(key, ())]
            url = f"{link('sagas')}?{urlencode(others)}" if others else link("sagas")
            title = _TITLES.get(key) or key.removeprefix(FIELD)
            if key == "q" and ("match", "exact") in pairs:
                title = "Exact search"
            yield Chip(title, options.get(key, {}).get(text) or _label(key, text), url)


def _label(key: str, text: str) -> str:
    if key in _INSTANTS:
        return time_html(parse_instant(text))
    if key == "stuck":
        return "yes" if text == "true" else "no"
    if key == "failure_kind":
        return text.replace("_", " ")
    return first_line(text) if key == "error" else visible(text)

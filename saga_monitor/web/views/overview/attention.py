"""Builds the rows of the overview that need a person, each with its money and with who owns its step."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from django.template.defaultfilters import truncatechars, urlencode

from saga_monitor.domain.root_errors import without_package
from saga_monitor.domain.states import SagaState
from saga_monitor.services.dead_letters.groups import letter_groups, shared_errors, waiting_totals
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.causes import stuck_by_cause
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts, WaitingPoint
from saga_monitor.services.sagas.findings import finding_counts
from saga_monitor.services.sagas.held_money import Held, HeldMoney
from saga_monitor.services.sagas.statistics import time_text
from saga_monitor.services.sagas.waves import Wave
from saga_monitor.store.models import DeadLetter
from saga_monitor.web.rendering.causes import cause_row
from saga_monitor.web.rendering.charts import percent
from saga_monitor.web.rendering.links import link
from saga_monitor.web.rendering.text import join_names
from saga_monitor.web.views.overview.held_up import held_up
from saga_monitor.web.views.overview.owners import Owner, owners_of
from saga_monitor.web.views.sagas.sentences import finding_title

_ROWS_PER_CARD = 4
"""This many plain rows fit a card at the top of the overview without changing its height."""

# More causes or waves than this would push the saga types out of sight.
_MAX_CAUSE_ROWS = 8
_MAX_WAVE_ROWS = 4
# An error can be a whole stack trace, of which a row has room for the start.
_MAX_TITLE_LENGTH = 120
_MAX_TOOLTIP_LENGTH = 300


@dataclass(frozen=True)
class CardRow:
    """Holds one row of a card at the top of the overview. It links to the list of what it counts."""

    html_id: str
    url: str
    title: str
    subtitle: str
    count: int
    tooltip: str = ""
    held: Held | None = None
    owners: tuple[Owner, ...] = ()


@dataclass(frozen=True)
class WaveRow:
    """Holds the notice of a wave of failures. It links to the list of those sagas."""

    wave: Wave
    url: str
    share: str
    usual_share: str
    owners: tuple[Owner, ...]


@dataclass(frozen=True)
class _SameError:
    """The waiting letters that have one error, in one group or in several."""

    sizes: dict[str, int]
    """Each group's number of letters, by its id."""
    examples: list[DeadLetter]


def attention(definitions: ActiveDefinitions, counts: SagaCounts, money: HeldMoney) -> dict[str, Any]:
    """Return the template's context for the headline, the cards and the causes."""
    stuck_steps = counts.stuck_by_step()
    causes = stuck_by_cause(counts)
    letter_count, group_count = waiting_totals()
    errors = _commonest_errors() if letter_count else []
    new_findings = [count for count in finding_counts() if count.new]
    return {
        "stuck": counts.count(stuck=True),
        "held_up": held_up(money),
        "stuck_rows": [_stuck_row(definitions, money, point, count) for point, count in stuck_steps[:_ROWS_PER_CARD]],
        "more_stuck_steps": len(stuck_steps) - _ROWS_PER_CARD,
        "cause_rows": [
            (cause_row(group), money.stuck_for(group), owners_of(definitions, [(group.point.type, group.point.step)]))
            for group in causes[:_MAX_CAUSE_ROWS]
        ],
        "more_causes": len(causes) - _MAX_CAUSE_ROWS,
        "letters": letter_count,
        "letter_rows": [_letter_row(definitions, money, error) for error in errors],
        "more_groups": group_count - sum(len(error.sizes) for error in errors),
        "new_findings": sum(count.new for count in new_findings),
        "finding_rows": [_finding_row(count.type, count.kind, count.new) for count in new_findings[:_ROWS_PER_CARD]],
        "more_findings": len(new_findings) - _ROWS_PER_CARD,
    }


def wave_rows(definitions: ActiveDefinitions, waves: list[Wave]) -> list[WaveRow]:
    return [
        WaveRow(
            wave,
            url=link("sagas", type=wave.type, failed_step=wave.step, since=time_text(wave.since)),
            share=percent(wave.during.rate),
            usual_share=percent(wave.usual.rate) if wave.usual and wave.usual.failed else "none",
            owners=owners_of(definitions, [(wave.type, wave.step)]),
        )
        for wave in waves[:_MAX_WAVE_ROWS]
    ]


def _stuck_row(definitions: ActiveDefinitions, money: HeldMoney, point: WaitingPoint, count: int) -> CardRow:
    return CardRow(
        html_id=f"stuck-{point.type}-{point.state}-{urlencode(point.step)}",
        url=link("sagas", type=point.type, state=point.state, step=point.step, stuck="true"),
        title="No final event yet" if point.step == NO_STEP else point.step,
        subtitle=f"{point.type} · rolling back" if point.state == SagaState.COMPENSATING else point.type,
        count=count,
        held=money.stuck(point.type, (point.state,), point.step),
        owners=owners_of(definitions, [(point.type, point.step)]),
    )


def _commonest_errors() -> list[_SameError]:
    """Return the errors that most waiting letters have. One outage is one of them, however many types it hits."""
    shared = shared_errors()
    groups = letter_groups(_ROWS_PER_CARD + len(shared))
    errors = [_SameError({group.id: group.count}, [group.example]) for group in groups if group.id not in shared]
    errors += {error.id: _SameError(error.sizes, error.examples) for error in shared.values()}.values()
    return sorted(errors, key=lambda error: -sum(error.sizes.values()))[:_ROWS_PER_CARD]


def _letter_row(definitions: ActiveDefinitions, money: HeldMoney, error: _SameError) -> CardRow:
    group_id = ",".join(sorted(error.sizes))
    text = error.examples[0].error
    placed = [(letter.saga_type, letter.step) for letter in error.examples if letter.saga_id]
    return CardRow(
        html_id=f"cause-{group_id}",
        url=link("letters", group=group_id),
        title=truncatechars(without_package(text) or "No error was given", _MAX_TITLE_LENGTH),
        subtitle=_places(error.examples),
        count=sum(error.sizes.values()),
        tooltip=truncatechars(text, _MAX_TOOLTIP_LENGTH),
        held=money.in_letter_groups(error.sizes, [saga_type for saga_type, _ in placed]),
        owners=owners_of(definitions, placed),
    )


def _places(letters: list[DeadLetter]) -> str:
    """Say where letters are from: their saga types and steps or, for an orphan, its topic."""

    def named(names: Iterable[str]) -> str:
        return join_names(list(dict.fromkeys(filter(None, names))))

    types = named(letter.saga_type if letter.saga_id else "no saga" for letter in letters)
    steps = named(letter.step if letter.saga_id else letter.original_topic or letter.source_topic for letter in letters)
    return f"{types} · {steps}" if steps else types


def _finding_row(type_name: str, kind: str, count: int) -> CardRow:
    return CardRow(
        html_id=f"finding-{kind}-{type_name}",
        url=link("findings", type=type_name, finding=kind),
        title=finding_title(kind),
        subtitle=f"{type_name} · {kind}",
        count=count,
    )

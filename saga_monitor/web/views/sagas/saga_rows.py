"""Renders the rows of the list of sagas. A template takes five times as long, and the page may change every second."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from html import escape

from django.utils.safestring import SafeString

from saga_monitor.domain.money import display
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import StepStatus
from saga_monitor.domain.stuck_causes import Cause, CauseKind
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.causes import CauseFilter, StepCause, causes_of
from saga_monitor.services.sagas.particulars import FieldValues, errors_of, search_values_of
from saga_monitor.services.sagas.queries import judge_for_list
from saga_monitor.store.columns import split_dimensions, split_names
from saga_monitor.store.models import Saga
from saga_monitor.web.rendering.badges import badge, badge_style, run_tag, state_badge, time_html
from saga_monitor.web.rendering.causes import wording_of
from saga_monitor.web.rendering.links import url_of_saga
from saga_monitor.web.rendering.text import first_line, visible
from saga_monitor.web.views.sagas.progress import Forward
from saga_monitor.web.views.sagas.sentences import finding_title

_MAX_PROGRESS_SEGMENTS = 30
"""More steps than this would not fit a row's progress bar."""

# A field may have a value for each of thousands of items. An export has them all.
_MAX_VALUES_OF_A_FIELD = 3


def rows_html(sagas: Sequence[Saga], first_cause: CauseFilter | None, *, ticks: bool, amounts: bool) -> SafeString:
    """Render a row for each saga. `ticks` and `amounts` say whether the table has those columns."""
    causes = causes_of(sagas, first_cause)
    search_values = search_values_of(active_definitions(), sagas)
    errors = errors_of(sagas)
    rows = []
    for saga in sagas:
        cells = (
            _tick_cell(saga) if ticks else "",
            _id_cell(saga, search_values[saga.pk]),
            f'<td class="type">{escape(saga.type)}</td>',
            f'<td class="state">{state_badge(saga)}</td>',
            f'<td class="flags">{_flags_html(saga, causes[saga.pk])}{_error_html(errors[saga.pk])}</td>',
            _step_cells(saga),
            f'<td class="number amount">{display(saga.money) if saga.money else ""}</td>' if amounts else "",
            _time_cells(saga, is_short=amounts),
        )
        rows.append(f'<tr id="saga-{saga.pk}">{"".join(cells)}</tr>')
    return SafeString("".join(rows))


def tally(statuses: Iterable[str]) -> str:
    """Count statuses, as in `2 completed, 1 executing`."""
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).items())


def _tick_cell(saga: Saga) -> str:
    label = escape(f"Select {visible(saga.external_id)}")
    box = f'<input type="checkbox" form="set-actions" name="saga" value="{saga.pk}" aria-label="{label}">'
    return f'<td class="tick">{box}</td>'


def _id_cell(saga: Saga, search_values: FieldValues) -> str:
    url = escape(url_of_saga(saga))
    saga_id = escape(visible(saga.external_id))
    return (
        f'<td class="identity"><div class="with-run"><a class="mono clamp" href="{url}" title="{saga_id}">{saga_id}</a>'
        f"{run_tag(saga.run)}</div>{_fields_html(saga, search_values)}</td>"
    )


def _fields_html(saga: Saga, search_values: FieldValues) -> str:
    """Render the saga's `search` and `dimensions` fields, less one that only repeats its id."""
    values_by_path = search_values | {path: [value] for path, value in split_dimensions(saga.dimensions).items()}
    shown = {}
    for path, values in values_by_path.items():
        if values != [saga.external_id]:
            more = ", …" if len(values) > _MAX_VALUES_OF_A_FIELD else ""
            shown[escape(path)] = escape(", ".join(map(visible, values[:_MAX_VALUES_OF_A_FIELD])) + more)
    if not shown:
        return ""
    title = "&#10;".join(f"{path}: {text}" for path, text in shown.items())
    fields = " · ".join(f"{path}&nbsp;<b>{text}</b>" for path, text in shown.items())
    return f'<div class="remark clamp" title="{title}">{fields}</div>'


def _error_html(error: str | None) -> str:
    line = first_line(error or "")
    text = escape(visible(line))
    return f'<div class="remark clamp" title="{text}">{text}</div>' if line else ""


def _step_cells(saga: Saga) -> str:
    shares, progress = _steps_of(saga, (saga.version, active_definitions().version))
    steps = split_names(saga.at_steps) or ([saga.failed_step] if saga.failed_step else [])
    names = escape(", ".join(f"{step} ({shares[step]})" if step in shares else step for step in steps))
    return f'<td class="step" title="{names}">{names}</td><td class="roomy">{progress}</td>'


def _time_cells(saga: Saga, *, is_short: bool) -> str:
    started = time_html(saga.started_at, "minute") if is_short else time_html(saga.started_at)
    waiting_for = time_html(saga.progress_at, "since") if saga.state in OPEN_STATES else ""
    return f'<td class="number waiting">{waiting_for}</td><td class="number muted started">{started}</td>'


def _flags_html(saga: Saga, causes: Sequence[StepCause]) -> str:
    """Render a badge for each reason why the saga needs a person."""
    flags = [badge("stuck", _stuck_label(causes[0].cause))] if causes else []
    if saga.dead_letters:
        label = "dead letter" if saga.dead_letters == 1 else f"{saga.dead_letters} dead letters"
        flags.append(badge("dead_letter", label))
    flags += [badge("finding", finding_title(kind).lower()) for kind in split_names(saga.findings)]
    return " ".join(flags)


def _stuck_label(cause: Cause) -> str:
    # A dead letter has a badge of its own.
    says_more = cause.kind not in (CauseKind.UNKNOWN, CauseKind.DEAD_LETTERED)
    return f"stuck: {wording_of(cause).title}" if says_more else "stuck"


@lru_cache(maxsize=256)
def _steps_of(saga: Saga, _versions: object) -> tuple[dict[str, str], str]:
    """Return how many items each awaited step has left, and the saga's progress bar.

    `_versions` keeps them cached until the saga or a definition changes, since judging many items takes a while.
    """
    definition, verdict = judge_for_list(active_definitions(), saga)
    if verdict is None:
        return {}, _progress_html([])
    shape = verdict.shape
    awaited_steps = shape.at if saga.state in OPEN_STATES else ()
    shares = {}
    for step in awaited_steps:
        if items := (verdict.items or {}).get(step):
            left = len(verdict.awaited_items(step, undoing=step in shape.owed))
            shares[step] = f"{left:,} of {len(items):,} left"
    labels = []
    for step, status in shape.steps.items():
        if shape.standings[step].compensation_failed:
            labels.append("compensation_failed")
        elif status == StepStatus.FAILED and step in awaited_steps and definition.steps[step].retriable:
            labels.append(Forward.NEXT_TRY)
        elif status == StepStatus.EXECUTING and saga.state not in OPEN_STATES:
            labels.append(Forward.NO_ANSWER)
        elif status == StepStatus.PENDING:
            labels.append(Forward.WAITING if step in awaited_steps else Forward.NOT_REACHED)
        else:
            labels.append(status)
    return shares, _progress_html(labels)


def _progress_html(labels: list[str]) -> str:
    """Render a bar with a segment for each step, in the colour of its status."""
    segments = "".join(f'<i class="{badge_style(label).tone}"></i>' for label in labels[:_MAX_PROGRESS_SEGMENTS])
    summary = tally(labels).replace("_", " ")
    return f'<span class="progress" role="img" aria-label="Steps: {summary}" title="{summary}">{segments}</span>'

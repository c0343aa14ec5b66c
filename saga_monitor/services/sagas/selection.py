"""Says which sagas an action is for, and keeps it to those that its preview counted, as they were then."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any
from urllib.parse import urlencode

from django.db.models import Exists, OuterRef, QuerySet

from saga_monitor.domain.money import Totals, add_totals
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.previews import find_preview, ids_by_reason, parse_as_of, store_preview
from saga_monitor.services.sagas.filter_parser import shown_params
from saga_monitor.services.sagas.old_sagas import old_sagas
from saga_monitor.services.sagas.queries import SagaFilter, filter_sagas
from saga_monitor.store.amounts import sum_amounts
from saga_monitor.store.columns import MAX_BIGINT
from saga_monitor.store.models import DeadLetter, Saga, StoredPreview, StuckPeriod
from saga_monitor.store.models.sagas import NO_SIGNAL
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.saga_rows import SagaRow

MAX_SAGAS = 50_000
"""The most sagas that one action takes. Its preview is one stored row, and its request must end within minutes."""
# Far more than a page of the list has.
_MAX_ROW_IDS = 1000
# A mark is compared only with another of the same saga, so 48 bits are plenty.
_MARK_LENGTH = 12

_POSITION_COLUMNS = (
    "state",
    "stuck",
    "at_steps",
    "progress_at",
    "moved_at",
    "findings",
    "dead_letters",
    "definition_version",
)
_position = attrgetter(*_POSITION_COLUMNS)


@dataclass(frozen=True)
class SelectedSagas:
    """The sagas of one action, each with a mark of how it stood when it was selected."""

    marks: Mapping[int, str]
    """By row id."""
    moved_on: Sequence[int] = ()
    """The sagas that the preview counted, but that have changed or gone since. They are not among `ids`."""
    skipped_by_preview: Mapping[int, str] = field(default_factory=dict)
    """Those of `ids` that the preview said would be skipped, and why. They must be, though the reason may be gone."""
    was_previewed: bool = False
    """Whether a stored preview counted them, so that the operator has been told what they hold."""

    @property
    def ids(self) -> list[int]:
        return sorted(self.marks)

    def has_moved_on(self, row: SagaRow) -> bool:
        """Say whether a saga has changed since it was selected. Ask under its lock, just before acting on it."""
        return self.marks.get(row.id) != _mark(row)


@dataclass(frozen=True)
class SagaSelection:
    """The sagas that an action is for: those of a filter, some by their rows' ids, or the old ones."""

    saga_filter: SagaFilter | None = None
    row_ids: Sequence[int] = ()
    as_of: str = ""
    """What a preview returned. It limits the selection to the sagas that the preview counted and that have not changed.

    Any other time, or that of a preview which has expired, limits it to the sagas that have not changed since.
    """
    old: bool = False
    """Selects the sagas that were stuck before the monitor began: the first `MAX_SAGAS` of `old_sagas`."""

    def select(self, definitions: ActiveDefinitions, actor: Actor) -> SelectedSagas:
        """Read which sagas these are now. There may be none. An empty filter is refused, and so are too many sagas."""
        sagas = self._matching(definitions, actor)
        preview = find_preview(self.as_of)
        if preview:
            return _as_previewed(sagas, preview)
        if self.as_of:
            sagas = self._unchanged_since(sagas, parse_as_of(self.as_of))
        bounded = sagas.order_by("id")[:MAX_SAGAS] if self.old else sagas.order_by()[: MAX_SAGAS + 1]
        marks = _marks_of(bounded)
        if len(marks) > MAX_SAGAS:
            raise InvalidError(
                f"More than {MAX_SAGAS:,} sagas fit this filter, and one action takes no more. "
                "Narrow it, such as to the stuck ones or by the time at which they started."
            )
        return SelectedSagas(marks)

    def describe(self, definitions: ActiveDefinitions) -> str:
        """Say for the audit log how the sagas were chosen. A filter is a query string, with hidden values masked."""
        if self.saga_filter:
            return urlencode(shown_params(definitions, self.saga_filter), doseq=True, safe=":,")
        return "stuck before the monitor began" if self.old else "ticked"

    def _matching(self, definitions: ActiveDefinitions, actor: Actor) -> QuerySet[Saga]:
        if [self.saga_filter is not None, bool(self.row_ids), self.old].count(True) != 1:
            raise InvalidError("Choose the sagas: tick some, or give a filter.")
        if self.old:
            return old_sagas(definitions)
        if self.saga_filter is None:
            if len(self.row_ids) > _MAX_ROW_IDS:
                raise InvalidError(f"Tick at most {_MAX_ROW_IDS:,} sagas, or else give a filter.")
            possible = [row_id for row_id in self.row_ids if 0 < row_id <= MAX_BIGINT]
            return Saga.objects.filter(id__in=possible).exclude(state=NO_SIGNAL)
        if self.saga_filter.is_empty:
            raise InvalidError(
                "The filter is empty, and would take in every saga. For all stuck ones, give stuck=true."
            )
        return filter_sagas(definitions, actor, self.saga_filter).prefetch_related(None)

    def _unchanged_since(self, sagas: QuerySet[Saga], time: Micros) -> QuerySet[Saga]:
        became_stuck = Exists(StuckPeriod.objects.filter(saga=OuterRef("id"), began__gt=time))
        letter_changed = Exists(DeadLetter.objects.filter(saga=OuterRef("id"), changed_at__gt=time))
        sagas = sagas.filter(~became_stuck, ~letter_changed, moved_at__lte=time)
        waiting_for = self.saga_filter.waiting_for if self.saga_filter else None
        return sagas if waiting_for is None else sagas.filter(progress_at__lte=time - waiting_for)


def remember_sagas(selected: SelectedSagas, skipped: Mapping[int, str] | None = None) -> str:
    """Store which sagas a preview counted and which of them it would skip, and return its `as_of`."""
    return store_preview(letter_ids=[], saga_marks=selected.marks, skipped_sagas=ids_by_reason(skipped or {}))


def amounts_of(row_ids: Collection[int]) -> Totals:
    """Add up the amounts of these sagas, each once."""
    chunks = in_chunks(sorted(set(row_ids)))
    return add_totals(*(sum_amounts(Saga.objects.filter(id__in=chunk)).totals for chunk in chunks))


def _as_previewed(sagas: QuerySet[Saga], preview: StoredPreview) -> SelectedSagas:
    """Keep those of the sagas that the preview counted, and that still stand as they did."""
    counted = {int(row_id): mark for row_id, mark in preview.saga_marks.items()}
    present: dict[int, str] = {}
    for chunk in in_chunks(sorted(counted)):
        present |= _marks_of(Saga.objects.filter(id__in=chunk))
    matching = counted.keys() & sagas.order_by().values_list("id", flat=True).iterator()
    moved_on = sorted(row_id for row_id, mark in counted.items() if present.get(row_id) != mark)
    marks = {row_id: counted[row_id] for row_id in matching.difference(moved_on)}
    skipped = {row_id: reason for reason, ids in preview.skipped_sagas.items() for row_id in ids if row_id in marks}
    return SelectedSagas(marks, moved_on, skipped, was_previewed=True)


def _marks_of(sagas: QuerySet[Saga]) -> dict[int, str]:
    rows: Iterable[Any] = sagas.values_list("id", "records", *_POSITION_COLUMNS, named=True)
    return {row.id: _mark(row) for row in rows}


def _mark(row: SagaRow) -> str:
    """Digest where a saga stands. A mere repeat of a record changes nothing, unless it could be another letter."""
    records = row.records if row.dead_letters else 0
    return fingerprint(*map(str, _position(row)), str(records))[:_MARK_LENGTH]

"""A locked saga, unpacked for change."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec import Struct

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.event import Event
from saga_monitor.domain.fold import fold
from saga_monitor.domain.letters import FoldedLetter
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.verdict import Verdict, judge
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.store import record_rows
from saga_monitor.store.models import Alias
from saga_monitor.store.record_rows import RecordRow
from saga_monitor.store.saga_rows import Bookkeeping, SagaRow, unpack_bookkeeping, unpack_summary
from saga_monitor.store.transactions import extend_idle_timeout

_MANY_RECORDS = 10_000


class Refolded(Struct):
    rows: dict[int, RecordRow]
    events: list[Event]
    letters: list[FoldedLetter]


class LoadedSaga(Struct, gc=False):
    row: SagaRow
    definition: Definition
    summary: Summary
    bookkeeping: Bookkeeping
    refolded: Refolded | None = None

    def verdict(self) -> Verdict | None:
        return judge(self.definition, self.summary, self.row.judged_at, self.row.resolved_at)


def load_saga(definitions: ActiveDefinitions, row: SagaRow) -> LoadedSaga:
    return LoadedSaga(
        row, definitions.definition(row.type), unpack_summary(row.summary), unpack_bookkeeping(row.bookkeeping)
    )


def refold(definitions: ActiveDefinitions, sagas: Sequence[LoadedSaga]) -> None:
    """Fold these sagas again from their stored records."""
    if not sagas:
        return
    if sum(saga.row.records for saga in sagas) > _MANY_RECORDS:
        extend_idle_timeout()
    histories: dict[int | None, list[RecordRow]] = defaultdict(list)
    for row in record_rows.of_sagas([saga.row.id for saga in sagas]):
        histories[row.saga_id].append(row)
    for saga in sagas:
        rows = histories[saga.row.id]
        ids = all_ids(saga.definition, saga.row.external_id)
        events = [event for row in rows if (event := event_of(definitions, saga.definition, ids, row))]
        saga.summary, letters = fold(saga.definition, saga.row.external_id, events, saga.bookkeeping.inherited)
        saga.refolded = Refolded({row.id: row for row in rows}, events, letters)
        saga.row.records = len(rows)


def event_of(definitions: ActiveDefinitions, definition: Definition, ids: set[str], row: RecordRow) -> Event | None:
    """What a stored record means to the saga with those ids."""
    events = definitions.catalog_for(definition.name).read(row.record).events
    own = [event for event in events if event.definition is definition and event.saga_id in ids]
    for other in own[1:]:
        own[0].routes += other.routes
    if not own:
        return None
    own[0].stored_as = row.id
    return own[0]


def all_ids(definition: Definition, saga_id: str) -> set[str]:
    """A saga's first id, and those that it was given later."""
    ids, newest = {saga_id}, {saga_id}
    while definition.renames and newest:
        later = Alias.objects.filter(saga_type=definition.name, earlier_id__in=newest)
        newest = set(later.values_list("alias", flat=True)) - ids
        ids |= newest
    return ids

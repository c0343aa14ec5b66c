"""Keeps the dead letters' rows in step with the fold."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from operator import attrgetter, itemgetter
from typing import Any

from django.db.models import Q

from saga_monitor.domain.causes import cause_of
from saga_monitor.domain.event import Original
from saga_monitor.domain.letters import CLOSED_STATUSES, FoldedLetter, status_from_records
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.letter_transitions import follow_records, refresh_status
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, Refolded
from saga_monitor.store import record_rows, sql
from saga_monitor.store.columns import escape
from saga_monitor.store.metrics import MetricDeltas
from saga_monitor.store.models import DeadLetter, StoredRecord
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.store.record_rows import RecordRow

_LONGEST_ERROR = 4000
_COLUMNS = (
    *("id", "key", "saga_id", "saga_type", "saga_external_id", "step", "source_topic", "original_topic"),
    *("original_record_id", "error", "cause", "group", "attempts", "first_at", "last_at", "imported", "unplaced"),
    *("traffic", "mark", "marked_attempts", "status", "changed_at", "answer_due_at", "send_problem"),
)
_ALL_COLUMNS = tuple(field.attname for field in DeadLetter._meta.fields)
_placed = itemgetter(*map(_COLUMNS.index, ("saga_type", "group", "status")))


class LetterWriter:
    """The letters that one transaction has locked. Change them in place, then `save`."""

    def __init__(self, definitions: ActiveDefinitions, now: Micros, metrics: MetricDeltas) -> None:
        self._metrics = metrics
        self._definitions = definitions
        self._now = now
        self.by_id: dict[int, DeadLetter] = {}
        self._as_read: dict[int, tuple[Any, ...]] = {}
        self._new: list[DeadLetter] = []
        self._attempts: list[tuple[int, DeadLetter]] = []

    def lock(self, which: Q) -> None:
        for letter in DeadLetter.objects.select_for_update().filter(which).order_by("id"):
            if letter.pk not in self.by_id:
                self.by_id[letter.pk] = letter
                self._as_read[letter.pk] = _values(letter)

    def follow(self, sagas: Sequence[LoadedSaga]) -> None:
        """Bring these sagas' letters up to date, and set each saga's count of those not closed."""
        refolded = [row for saga in sagas if saga.refolded for row in saga.refolded.rows.values()]
        self.lock(
            Q(saga_id__in=[saga.row.id for saga in sagas])
            | Q(key__in=[key for saga in sagas for key in saga.summary.blocked_steps])
            | Q(id__in=[row.letter_id for row in refolded if row.letter_id])
        )
        by_key = {letter.key: letter for letter in self.by_id.values()}
        for saga in sagas:
            if saga.refolded:
                self._describe_all(saga, saga.refolded, by_key)
        owned: dict[int | None, list[DeadLetter]] = defaultdict(list)
        for letter in by_key.values():
            owned[letter.saga_id].append(letter)
        for saga in sagas:
            signals, _ = attribute_replies(saga.definition, saga.summary)
            saga.row.dead_letters = 0
            for letter in owned[saga.row.id]:
                if hold := saga.summary.blocked_steps.get(letter.key):
                    follow_records(letter, status_from_records(saga.definition, hold, signals), self._now)
                    saga.row.dead_letters += letter.status not in CLOSED_STATUSES
                else:
                    _disown(letter)

    def orphans(self, keys: Collection[str], earlier: Mapping[str, int] | None = None) -> dict[str, int]:
        """The ids of letters with no saga. Store their attempts, then call `follow_strays`.

        `earlier` has the rows that these letters had under other definitions, which they keep.
        """
        earlier = earlier or {}
        self.lock(Q(key__in=keys) | Q(id__in=earlier.values()))
        taken = {letter.key for letter in self.by_id.values()}
        for key, id_ in earlier.items():
            if key not in taken and id_ in self.by_id and self.by_id[id_].key not in keys:
                self.by_id[id_].key = key
        ids = {letter.key: letter.pk for letter in self.by_id.values()}
        made = DeadLetter.objects.bulk_create(DeadLetter(key=key) for key in sorted(keys) if key not in ids)
        for letter in made:
            self._count(_values(letter), 1)
        self.lock(Q(id__in=[letter.pk for letter in made]))
        return ids | {letter.key: letter.pk for letter in made}

    def follow_orphans(self, ids: Collection[int]) -> None:
        attempts: dict[int | None, dict[object, RecordRow]] = defaultdict(dict)
        for row in record_rows.of_letters(ids):
            attempts[row.letter_id][row.record.identity] = row
        catalog = self._definitions.catalog
        for letter_id in ids:
            letter, rows = self.by_id[letter_id], list(attempts[letter_id].values())
            if rows and (original := catalog.read(rows[-1].record).orphan):
                _disown(letter)
                letter.unplaced, letter.original_topic = False, original.topic
                self._describe(letter, original, rows, Redactor(catalog, [rows[-1].record], everything=True))
                follow_records(letter, LetterStatus.OPEN, self._now)

    def save(self) -> bool:
        """Says whether any letter changed."""
        for letter, new_id in zip(self._new, sql.new_ids(DeadLetter, len(self._new)), strict=True):
            letter.pk = new_id
        new = sorted(self._new, key=lambda letter: letter.key)
        sql.insert(DeadLetter, _ALL_COLUMNS, [_values(letter, _ALL_COLUMNS) for letter in new])
        changed = [values for id_, was in self._as_read.items() if (values := _values(self.by_id[id_])) != was]
        sql.update(DeadLetter, _COLUMNS, changed)
        for values in changed:
            self._count(self._as_read[values[0]], -1)
        for values in (*changed, *map(_values, new)):
            self._count(values, 1)
        sql.update(StoredRecord, ("id", "letter_id"), [(id_, letter.pk) for id_, letter in self._attempts])
        return bool(self._new or changed)

    def _count(self, values: tuple[Any, ...], amount: int) -> None:
        saga_type, group, status = _placed(values)
        self._metrics.place_letter(saga_type, group, status, amount)

    def _describe_all(self, saga: LoadedSaga, refolded: Refolded, by_key: dict[str, DeadLetter]) -> None:
        if not refolded.letters:
            return
        records = [row.record for row in refolded.rows.values()]
        redactor = Redactor(self._definitions.catalog_for(saga.row.type), records)
        for folded in refolded.letters:
            rows = [refolded.rows[event.stored_as] for event in folded.attempts]
            letter = by_key.get(folded.key) or self._adopt_or_begin(folded, rows, saga, by_key)
            self._attempts += [(row.id, letter) for row in rows if row.letter_id is None or row.letter_id != letter.pk]
            if not self._may_write(letter, saga, folded):
                continue
            if folded.blocked_step.claimed:
                letter.saga_id, letter.saga_type = saga.row.id, saga.row.type
                letter.saga_external_id, letter.step = saga.row.external_id, folded.blocked_step.step
            letter.unplaced, letter.original_topic = not folded.blocked_step.claimed, folded.topic
            letter.original_record_id = folded.stored.stored_as if folded.stored else None
            self._describe(letter, folded.original, rows, redactor)
            refresh_status(letter, self._now)

    def _adopt_or_begin(
        self, folded: FoldedLetter, rows: list[RecordRow], saga: LoadedSaga, by_key: dict[str, DeadLetter]
    ) -> DeadLetter:
        """A rebuild or a rename gives a letter a new key. It keeps its row, and what operators did to it."""
        earlier = (self.by_id.get(row.letter_id or 0) for row in rows)
        letter = next((each for each in earlier if each and each.key not in saga.summary.blocked_steps), None)
        if letter:
            del by_key[letter.key]
            _disown(letter)
        else:
            letter = DeadLetter(changed_at=self._now)
            self._new.append(letter)
        letter.key = folded.key
        by_key[letter.key] = letter
        return letter

    def _may_write(self, letter: DeadLetter, saga: LoadedSaga, folded: FoldedLetter) -> bool:
        if letter.saga_id in (None, saga.row.id):
            return True
        return folded.blocked_step.claimed and letter.saga_type not in self._definitions.followed

    def _describe(self, letter: DeadLetter, original: Original, rows: list[RecordRow], redactor: Redactor) -> None:
        letter.source_topic = original.source.topic
        letter.error = redactor.text(original.error)[:_LONGEST_ERROR]
        letter.cause = cause_of(letter.error)
        place = letter.step if letter.saga_id else letter.original_topic
        letter.group = fingerprint(letter.saga_type, place, letter.cause)[:16]
        letter.attempts, letter.first_at, letter.last_at = len(rows), rows[0].record.time, rows[-1].record.time
        letter.imported = all(row.imported for row in rows)


def _disown(letter: DeadLetter) -> None:
    letter.saga_id = letter.saga_external_id = letter.original_record_id = None
    letter.saga_type, letter.step, letter.unplaced = NO_SAGA_TYPE, "", True


def _values(letter: DeadLetter, columns: tuple[str, ...] = _COLUMNS) -> tuple[Any, ...]:
    return tuple([escape(value) if type(value) is str else value for value in attrgetter(*columns)(letter)])

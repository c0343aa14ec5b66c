"""Keeps the dead letters' rows in step with the fold.

It writes what follows from a letter's records, such as its saga, its error and its attempts. Every change of status
goes through `letter_transitions`.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from django.db.models import Exists, OuterRef, Q

from saga_monitor.domain.arrivals import SinceSend
from saga_monitor.domain.causes import cause_of
from saga_monitor.domain.event import Original
from saga_monitor.domain.letters import CLOSED_STATUSES, FoldedLetter, answer_of, status_from_records
from saga_monitor.domain.redaction import Redactor
from saga_monitor.domain.replies import attribute_replies
from saga_monitor.domain.states import LetterStatus
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.unit_of_work.letter_transitions import (
    follow_records,
    refresh_status,
    resolve,
    retry_timed_out,
)
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga, Refolded
from saga_monitor.services.unit_of_work.masking import error_redactor
from saga_monitor.store import letter_snapshots, record_rows
from saga_monitor.store.columns import join_items
from saga_monitor.store.letter_snapshots import Snapshot
from saga_monitor.store.metrics import MetricDeltas
from saga_monitor.store.models import DeadLetter, OutboxMessage, StoredRecord
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.store.models.records import PLACED
from saga_monitor.store.paging import in_chunks
from saga_monitor.store.record_rows import RecordRow

# An error may be a whole stack trace. The letter keeps its start, and the stored record has all of it.
_MAX_ERROR_LENGTH = 4000
# A group's id appears in addresses, so it is only the start of a fingerprint.
_GROUP_ID_LENGTH = 16


class LetterWriter:
    """Holds the letters that one unit of work has locked. Change them in place: `save` writes those that differ."""

    def __init__(self, definitions: ActiveDefinitions, now: Micros, metrics: MetricDeltas) -> None:
        self._metrics = metrics
        self._definitions = definitions
        self._now = now
        self.by_id: dict[int, DeadLetter] = {}
        self._as_locked: dict[int, Snapshot] = {}
        self._new: list[DeadLetter] = []
        self._new_attempts: list[tuple[int, DeadLetter]] = []
        """The ids of stored records that `save` links to a letter, which may have no id of its own until then."""
        self._released: set[int] = set()
        """The letters that have given up an attempt. `save` deletes those that have nothing left."""

    def lock(self, condition: Q) -> None:
        """Lock the letters that meet a condition, and add them to `by_id`. Lock their sagas first."""
        for letter in DeadLetter.objects.select_for_update().filter(condition).order_by("id"):
            if letter.pk not in self.by_id:
                self.by_id[letter.pk] = letter
                self._as_locked[letter.pk] = letter_snapshots.take(letter)

    def release(self, ids: Collection[int]) -> None:
        """Lock letters of which an attempt is moving elsewhere. Lock their sagas first."""
        self.lock(Q(id__in=ids))
        self._released.update(ids)

    def update_from_sagas(self, sagas: Sequence[LoadedSaga]) -> None:
        """Bring these sagas' letters up to date, and set each saga's count of those that are not closed."""
        refolded_rows = [row for saga in sagas if saga.refolded for row in saga.refolded.rows.values()]
        self.lock(
            Q(saga_id__in=[saga.row.id for saga in sagas])
            | Q(key__in=[key for saga in sagas for key in saga.summary.blocked_steps])
            | Q(id__in=[row.letter_id for row in refolded_rows if row.letter_id])
        )
        by_key = {letter.key: letter for letter in self.by_id.values()}
        for saga in sagas:
            if saga.refolded:
                self._apply_refold(saga, saga.refolded, by_key)
        by_saga: dict[int | None, list[DeadLetter]] = defaultdict(list)
        for letter in by_key.values():
            by_saga[letter.saga_id].append(letter)
        retries = _retries_since_last_attempt(sagas, by_saga)
        for saga in sagas:
            self._update_statuses(saga, by_saga[saga.row.id], retries)
        self._mask_by_new_records(sagas, by_saga)

    def _mask_by_new_records(self, sagas: Sequence[LoadedSaga], by_saga: Mapping[int | None, list[DeadLetter]]) -> None:
        """Mask the letters' errors by the new records, which may be the first to hold a quoted value."""
        grown = [saga for saga in sagas if saga.row.stored_at == self._now and not saga.refolded]
        hiding = {saga.row.id: saga.definition for saga in grown if saga.definition.redact}
        new_records = defaultdict(list)
        for row in record_rows.of_sagas_stored_at(hiding, self._now) if hiding else ():
            new_records[row.saga_id or 0].append(row.record)
        for saga_id, records in new_records.items():
            redactor = Redactor(self._definitions.catalog_of(hiding[saga_id]), records)
            for letter in by_saga[saga_id]:
                mask_error(letter, redactor)

    def lock_or_create_orphans(
        self, keys: Collection[str], earlier_ids: Mapping[str, int] | None = None
    ) -> dict[str, int]:
        """Lock or create the orphan letters with these keys, and return their ids by key.

        Store their attempts next, and then call `update_orphans`. In a rebuild, `earlier_ids` has the rows that
        these letters had under the old definitions. They keep those rows, and so what operators did to them.
        """
        earlier_ids = earlier_ids or {}
        self.lock(Q(key__in=keys) | Q(id__in=earlier_ids.values()))
        keys_in_use = {letter.key for letter in self.by_id.values()}
        for key, earlier_id in earlier_ids.items():
            earlier = self.by_id.get(earlier_id)
            if earlier and key not in keys_in_use and earlier.key not in keys:
                earlier.key = key
        ids = {letter.key: letter.pk for letter in self.by_id.values()}
        created = DeadLetter.objects.bulk_create(
            DeadLetter(key=key, changed_at=self._now) for key in sorted(keys) if key not in ids
        )
        for letter in created:
            self._adjust_gauge(letter_snapshots.take(letter), 1)
        self.lock(Q(id__in=[letter.pk for letter in created]))
        return ids | {letter.key: letter.pk for letter in created}

    def update_orphans(self, ids: Collection[int], originals: Collection[RecordRow] = ()) -> None:
        """Bring these orphan letters up to date from their stored attempts.

        `originals` are stored records that were found to be some letters' originals, though they belong to no saga.
        """
        if unlocked := set(ids) - self.by_id.keys():
            self.lock(Q(id__in=unlocked))
        # By the record's identity, since one record may be stored more than once.
        attempts_by_letter: dict[int | None, dict[object, RecordRow]] = defaultdict(dict)
        for row in record_rows.skim_letters(ids):
            if row.outcome != PLACED:
                attempts_by_letter[row.letter_id][row.record.identity] = row
        letters = [self.by_id[letter_id] for letter_id in ids if attempts_by_letter[letter_id]]
        known_ids = [letter.original_record_id for letter in letters if letter.original_record_id]
        at_position = {row.record.position: row for row in (*record_rows.skim_by_id(known_ids), *originals)}
        catalog = self._definitions.catalog
        all_attempts = {letter.pk: list(attempts_by_letter[letter.pk].values()) for letter in letters}
        for last in record_rows.whole(attempts[-1] for attempts in all_attempts.values()):
            letter = self.by_id[last.letter_id or 0]
            result = catalog.read(last.record)
            if result.original is None:
                continue
            stored = at_position.get(result.original.position) if result.original.position else None
            result, record = catalog.place(
                result, [row.record for row in record_rows.whole([stored] if stored else [])]
            )
            if original := result.orphan:
                has_lost_its_saga = letter.unplaced
                _detach_from_saga(letter)
                letter.unplaced = has_lost_its_saga
                letter.original_topic = original.topic
                letter.original_record_id = stored.id if stored and record else None
                letter.altered = original.altered and record is None
                redactor = Redactor(catalog, [last.record, record] if record else [last.record], everything=True)
                _describe(letter, original, all_attempts[letter.pk], redactor.error(original.root_error))
                follow_records(letter, LetterStatus.OPEN, self._now)

    def save(self) -> bool:
        """Write the new and the changed letters, update their gauges, and say whether there were any."""
        letter_snapshots.insert(self._new)
        for letter in self._new:
            self._adjust_gauge(letter_snapshots.take(letter), 1)
        changed = []
        for letter_id, before in self._as_locked.items():
            after = letter_snapshots.take(self.by_id[letter_id])
            if after != before:
                changed.append(after)
                self._adjust_gauge(before, -1)
                self._adjust_gauge(after, 1)
        letter_snapshots.update(changed)
        record_rows.link_to_letters([(record_id, letter.pk) for record_id, letter in self._new_attempts])
        deleted = self._delete_emptied()
        return bool(self._new or changed or deleted)

    def _delete_emptied(self) -> bool:
        """Delete the letters whose attempts all turned out to be others'. One that an operator has touched stays."""
        deleted = False
        has_attempts = Exists(StoredRecord.objects.filter(letter_id=OuterRef("id")))
        untouched = Q(saga__isnull=True, mark="", sends__isnull=True, bulk_items__isnull=True)
        for ids in in_chunks(sorted(self._released)):
            emptied = list(DeadLetter.objects.filter(~has_attempts, untouched, id__in=ids).values_list("id", flat=True))
            for letter_id in emptied:
                self._adjust_gauge(letter_snapshots.take(self.by_id[letter_id]), -1)
            if emptied:
                DeadLetter.objects.filter(id__in=emptied).delete()
                deleted = True
        return deleted

    def _adjust_gauge(self, snapshot: Snapshot, amount: int) -> None:
        saga_type, group, status = letter_snapshots.gauge_fields(snapshot)
        self._metrics.adjust_waiting_letters(saga_type, group, status, amount)

    def _update_statuses(self, saga: LoadedSaga, letters: list[DeadLetter], retries: Mapping[int, SinceSend]) -> None:
        """Let each of a saga's letters follow its step's signals, and detach those that the fold no longer has."""
        signals, _ = attribute_replies(saga.definition, saga.summary)
        saga.row.dead_letters = 0
        for letter in letters:
            blocked_step = saga.summary.blocked_steps.get(letter.key)
            if not blocked_step:
                _detach_from_saga(letter)
                continue
            letter.saga_external_id = saga.row.external_id
            letter.in_run = True if saga.row.series_id else None
            retry = retries.get(letter.pk)
            status = status_from_records(saga.definition, blocked_step, signals, retry)
            follow_records(letter, status, self._now, answer_of(saga.definition, blocked_step, signals, retry))
            if letter.status not in CLOSED_STATUSES:
                saga.row.dead_letters += 1

    def _apply_refold(self, saga: LoadedSaga, refolded: Refolded, by_key: dict[str, DeadLetter]) -> None:
        """Create or update a row for each letter that the fold of all a saga's records found."""
        if not refolded.letters:
            return
        errors = [folded.attempts[-1].whole_original().root_error for folded in refolded.letters]
        redactor = error_redactor(self._definitions.catalog_of(saga.definition), list(refolded.rows.values()), errors)
        for folded, error in zip(refolded.letters, errors, strict=True):
            attempts = [refolded.rows[event.stored_as] for event in folded.attempts]
            letter = by_key.get(folded.key) or self._reuse_or_create(folded, attempts, saga, by_key)
            unlinked = [row for row in attempts if row.letter_id is None or row.letter_id != letter.pk]
            self._new_attempts += [(row.id, letter) for row in unlinked]
            earlier_ids = {row.letter_id for row in unlinked if row.letter_id and row.letter_id in self.by_id}
            self._released |= earlier_ids
            if not self._may_write(letter, saga, folded):
                continue
            if folded.blocked_step.claimed:
                letter.saga_id = saga.row.id
                letter.saga_type = saga.row.type
                letter.saga_external_id = saga.row.external_id
                letter.step = folded.blocked_step.step
                letter.item_names = join_items(folded.blocked_step.items)
            letter.unplaced = not folded.blocked_step.claimed
            letter.original_topic = folded.topic
            letter.original_record_id = folded.stored.stored_as if folded.stored else None
            letter.altered = folded.altered
            _describe(letter, folded.original, attempts, redactor.error(error))
            for earlier_id in earlier_ids:
                self._inherit(letter, self.by_id[earlier_id], has_last_attempt=attempts[-1].letter_id == earlier_id)
            refresh_status(letter, self._now)

    def _inherit(self, letter: DeadLetter, earlier: DeadLetter, *, has_last_attempt: bool) -> None:
        """Keep the guards of another letter from which this one takes attempts: what was done to them was done."""
        _, _, status = letter_snapshots.gauge_fields(self._as_locked[earlier.pk])
        letter.resolved_at = letter.resolved_at or earlier.resolved_at
        if not has_last_attempt or letter.status == LetterStatus.RETRYING:
            return
        if status == LetterStatus.RESOLVED:
            resolve(letter, earlier.resolved_at or self._now)
        elif status in (LetterStatus.RETRYING, LetterStatus.UNCONFIRMED):
            retry_timed_out(letter, self._now)

    def _reuse_or_create(
        self, folded: FoldedLetter, attempts: list[RecordRow], saga: LoadedSaga, by_key: dict[str, DeadLetter]
    ) -> DeadLetter:
        """Return the row for a key that no letter has: the one that its attempts belonged to, or else a new one.

        A rebuild or a rename gives a letter a new key. It keeps its row, and so what operators did to it.
        """
        earlier_letters = [self.by_id[row.letter_id] for row in attempts if row.letter_id in self.by_id]
        reusable = [letter for letter in earlier_letters if letter.key not in saga.summary.blocked_steps]
        # Where one saga is parted, the first part that takes the letter keeps it.
        reusable = [letter for letter in reusable if not _is_kept_by_other_part(letter, saga)]
        if folded.original.placed:
            # Equal copies of different sagas' records shared one letter, which must stay with those that remain.
            reusable = [letter for letter in reusable if not _has_attempts_outside(letter, saga)]
        if reusable:
            letter = reusable[0]
            del by_key[letter.key]
            _detach_from_saga(letter)
        else:
            letter = DeadLetter(changed_at=self._now)
            self._new.append(letter)
        letter.key = folded.key
        by_key[letter.key] = letter
        return letter

    def _may_write(self, letter: DeadLetter, saga: LoadedSaga, folded: FoldedLetter) -> bool:
        """Say whether this saga may change the letter. It takes one from another saga only if that type is retired."""
        if letter.saga_id in (None, saga.row.id):
            return True
        return folded.blocked_step.claimed and letter.saga_type not in self._definitions.followed


def _retries_since_last_attempt(
    sagas: Sequence[LoadedSaga], by_saga: Mapping[int | None, list[DeadLetter]]
) -> dict[int, SinceSend]:
    """Find each letter's first retry since its last attempt, by the letter's id, where its saga has late records."""
    letters = {
        letter.pk: (letter.attempts, saga.bookkeeping.arrivals)
        for saga in sagas
        if saga.bookkeeping.arrivals
        for letter in by_saga[saga.row.id]
        if letter.pk
    }
    retries: dict[int, SinceSend] = {}
    for ids in in_chunks(sorted(letters)):
        messages = OutboxMessage.objects.filter(letter_id__in=ids).order_by("id")
        columns = messages.values_list("letter_id", "earlier_attempts", "requested_at", "claimed_at")
        for letter_id, earlier_attempts, requested_at, claimed_at in columns:
            attempts, arrivals = letters[letter_id]
            if claimed_at is not None and earlier_attempts >= attempts:
                retries.setdefault(letter_id, SinceSend(arrivals, requested_at, claimed_at))
    return retries


def _describe(letter: DeadLetter, original: Original, attempts: list[RecordRow], error: str) -> None:
    """Set a letter's masked error, its group and the facts about its attempts, which come oldest first."""
    letter.source_topic = original.source.topic
    _set_error(letter, error)
    letter.attempts = len(attempts)
    letter.first_at = attempts[0].record.time
    letter.last_at = attempts[-1].record.time
    letter.imported = all(row.imported for row in attempts)


def mask_error(letter: DeadLetter, redactor: Redactor) -> None:
    """Mask a locked letter's stored error further, by records that were not considered when it was stored."""
    masked = redactor.error(letter.error)
    if masked != letter.error:
        _set_error(letter, masked)


def _set_error(letter: DeadLetter, error: str) -> None:
    letter.error = error[:_MAX_ERROR_LENGTH]
    letter.cause = cause_of(letter.error)
    failed_at = letter.step if letter.saga_id else letter.original_topic
    letter.group = fingerprint(letter.saga_type, failed_at, letter.cause)[:_GROUP_ID_LENGTH]


def _has_attempts_outside(letter: DeadLetter, saga: LoadedSaga) -> bool:
    return StoredRecord.objects.filter(letter_id=letter.pk).exclude(saga_id=saga.row.id).exists()


def _is_kept_by_other_part(letter: DeadLetter, saga: LoadedSaga) -> bool:
    if letter.saga_id in (None, saga.row.id) or letter.saga_type != saga.row.type:
        return False
    return StoredRecord.objects.filter(letter_id=letter.pk, saga_id=letter.saga_id).exists()


def _detach_from_saga(letter: DeadLetter) -> None:
    letter.saga_id = None
    letter.in_run = None
    letter.saga_external_id = None
    letter.original_record_id = None
    letter.saga_type = NO_SAGA_TYPE
    letter.step = ""
    letter.item_names = ""
    letter.unplaced = True

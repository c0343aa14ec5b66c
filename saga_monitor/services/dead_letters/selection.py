"""Says which letters an action is for, and keeps it to those that its preview counted."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from saga_monitor.domain.retry_policy import SkipReason
from saga_monitor.domain.times import CLOCK_TOLERANCE, Micros
from saga_monitor.services.dead_letters.queries import WAITING, LetterFilter, split_groups
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.services.previews import find_preview, ids_by_reason, parse_as_of, store_preview
from saga_monitor.store.columns import MAX_BIGINT
from saga_monitor.store.models import DeadLetter, StoredPreview
from saga_monitor.store.paging import in_chunks

# SQLite takes 32,766 parameters in one query.
_MAX_IDS = 30_000


@dataclass(frozen=True)
class Selection:
    """The letters that an action is for: some by their ids, or those of some groups that are not closed."""

    ids: Sequence[int] = ()
    group: str = ""
    """One, or several with commas between them."""
    as_of: str = ""
    """What a preview returned. It limits the selection to the letters that the preview counted.

    Any other time, or that of a preview which has expired, limits it to the letters that have not changed since.
    """

    def letter_ids(self) -> list[int]:
        """List the selected letters' ids in order. An empty selection is refused."""
        if bool(self.ids) == bool(self.group):
            raise InvalidError("Choose the letters: give either some ids or a group.")
        letter_ids = self._ids_of_group() if self.group else self._existing_ids()
        if not self.as_of:
            return letter_ids
        counted = set(self._preview.letter_ids) if self._preview else _unchanged_since(letter_ids, self._as_of)
        if bounded := [letter_id for letter_id in letter_ids if letter_id in counted]:
            return bounded
        raise ConflictError("None of the letters that the preview counted is left in this selection. Look again.")

    def skipped_by_preview(self) -> dict[int, SkipReason]:
        """Give the letters that the preview said a bulk retry would skip. It must, though they may be safe by now."""
        skipped = self._preview.skipped if self._preview else {}
        return {letter_id: SkipReason(reason) for reason, letter_ids in skipped.items() for letter_id in letter_ids}

    def sagas_with_unseen_letters(self, saga_ids: Collection[int]) -> set[int]:
        """Pick the sagas that have a waiting letter which is newer than the preview. With no `as_of` there are none."""
        if not self.as_of:
            return set()
        counted = set(self._preview.letter_ids) - self._closed_in_preview() if self._preview else set()
        newer = LetterFilter(WAITING).rows().filter(saga_id__in=list(saga_ids), changed_at__gt=self._as_of)
        return {saga_id for letter_id, saga_id in newer.values_list("id", "saga_id") if letter_id not in counted}

    def _closed_in_preview(self) -> set[int]:
        return set(self._preview.skipped.get(SkipReason.CLOSED, ())) if self._preview else set()

    @cached_property
    def _as_of(self) -> Micros:
        return parse_as_of(self.as_of)

    @cached_property
    def _preview(self) -> StoredPreview | None:
        return find_preview(self.as_of)

    def _ids_of_group(self) -> list[int]:
        if not all(DeadLetter.objects.filter(group=group).exists() for group in split_groups(self.group)):
            raise NotFoundError("There is no such group of dead letters.")
        waiting = LetterFilter(WAITING, group=self.group).rows()
        if letter_ids := sorted(waiting.values_list("id", flat=True)):
            return letter_ids
        raise ConflictError("Every letter of this group is closed already.")

    def _existing_ids(self) -> list[int]:
        letter_ids = set(self.ids)
        if len(letter_ids) > _MAX_IDS:
            raise InvalidError(f"Give at most {_MAX_IDS:,} ids, or else a group.")
        possible = [letter_id for letter_id in letter_ids if 0 < letter_id <= MAX_BIGINT]
        existing = set(DeadLetter.objects.filter(id__in=possible).values_list("id", flat=True))
        if missing := letter_ids - existing:
            raise NotFoundError(f"There is no dead letter {min(missing)}.")
        return sorted(letter_ids)


def remember_preview(letter_ids: Collection[int], skipped: Mapping[int, SkipReason] | None = None) -> str:
    """Store which letters a preview counted and which of them it would skip, and return its `as_of`."""
    return store_preview(letter_ids=sorted(letter_ids), skipped=ids_by_reason(skipped or {}))


def _unchanged_since(letter_ids: Sequence[int], time: Micros) -> set[int]:
    # An attempt is stamped by another host, whose clock may be a little ahead.
    letters = DeadLetter.objects.filter(changed_at__lte=time, last_at__lte=time + CLOCK_TOLERANCE)
    unchanged = letters.values_list("id", flat=True)
    return {letter_id for chunk in in_chunks(letter_ids) for letter_id in unchanged.filter(id__in=chunk)}

"""Finds what was sent or done for a record while its step or its saga type had another name.

A send is stored with its saga and its step's name, and a change of definition can take either away. The guards against
a second send must hold all the same, so these go by the record.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from uuid import UUID

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.spellings import spellings_of
from saga_monitor.domain.states import LetterStatus
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.awaited_record import AwaitedRecord
from saga_monitor.services.unit_of_work.loaded_saga import LoadedSaga
from saga_monitor.store import saga_search
from saga_monitor.store.models import AuditEntry, DeadLetter, OutboxMessage
from saga_monitor.store.paging import in_chunks


def is_of_step(earlier: OutboxMessage | DeadLetter, saga: LoadedSaga, step: str) -> bool:
    """Say whether a re-send, or a letter that was left behind, may be this step's. One whose step is gone may be."""
    return earlier.step == step or earlier.step not in saga.definition.steps


def has_copy_of_other_send(copies: Iterable[AwaitedRecord], accounted_for: Collection[bytes | None]) -> bool:
    """Say whether the monitor sent one of these copies, by an action other than those that are `accounted_for`.

    A service may pass the action's header on to its own records, so the action must have sent to the copy's topic.
    """
    for copy in copies:
        action_id = copy.record.header(ACTION_HEADER)
        if action_id is None or action_id in accounted_for:
            continue
        with suppress(ValueError):
            uid = UUID(action_id.decode())
            if OutboxMessage.objects.filter(action__uid=uid, topic=copy.record.topic).exists():
                return True
    return False


def letters_left_behind(definitions: ActiveDefinitions, sagas: Collection[LoadedSaga]) -> dict[int, list[DeadLetter]]:
    """Find the letters that were acted on under these sagas' ids, and that a change has parted from them.

    Such a letter has no saga any more, or is held by the saga's copy under another type's name. They come by the
    saga's row id.
    """
    by_id: dict[str, list[LoadedSaga]] = defaultdict(list)
    types = {name for name in {saga.row.type for saga in sagas} if _may_lose_letters(definitions, name)}
    for saga in sagas:
        if saga.row.type in types or saga.bookkeeping.former_ids:
            for spelling in {*spellings_of(saga.row.external_id), *saga.bookkeeping.former_ids}:
                by_id[spelling].append(saga)
    acted_on: set[tuple[int | None, str | None]] = set()
    for ids in in_chunks(list(by_id)):
        entries = AuditEntry.objects.filter(saga_external_id__in=ids, letter_id__isnull=False)
        acted_on.update(entries.values_list("letter_id", "saga_external_id"))
    letters = DeadLetter.objects.select_related("saga").defer("saga__summary", "saga__bookkeeping")
    found = letters.in_bulk([letter_id for letter_id, _ in acted_on])
    left_behind = defaultdict(list)
    for letter_id, saga_id in acted_on:
        for saga in by_id[saga_id or ""]:
            if letter_id in found and _was_of_saga(definitions, found[letter_id], saga):
                left_behind[saga.row.id].append(found[letter_id])
    return left_behind


def _may_lose_letters(definitions: ActiveDefinitions, saga_type: str) -> bool:
    """Say whether a definition has ever changed, or another type reads this one's topics and may hold its letters."""
    if any(each.number > 1 or each.retired or each.former_names for each in definitions.types.values()):
        return True
    topics = definitions.definition(saga_type).topics
    return any(not topics.isdisjoint(other.topics) for name, other in definitions.known.items() if name != saga_type)


def _was_of_saga(definitions: ActiveDefinitions, letter: DeadLetter, saga: LoadedSaga) -> bool:
    """Say whether a letter that had this saga's id was its own. Other types and runs may have that id too."""
    definition = saga.definition
    if letter.original_topic not in definition.topics | definition.former_topics:
        return False
    holder = letter.saga
    if holder is None:
        return bool(letter.last_at >= saga.row.started_at)
    is_copy = holder.started_at == saga.row.started_at or holder.type not in definitions.followed
    return holder.type != saga.row.type and is_copy


def was_retried(letters: Collection[DeadLetter]) -> bool:
    """Say whether Kafka has or may get a retry of one of these letters, which has not been dead-lettered again."""
    return any(letter.status in (LetterStatus.RETRYING, LetterStatus.UNCONFIRMED) for letter in letters)


def is_from_former_topic(definitions: ActiveDefinitions, letter: DeadLetter) -> bool:
    """Say whether a letter has no saga only because the topic of its original is no longer read."""
    topic = letter.original_topic
    if letter.saga_id or topic in definitions.catalog.topics:
        return False
    return any(topic in each.topics | each.former_topics for each in definitions.known.values())


def was_resolved_under_retired_type(definitions: ActiveDefinitions, saga: LoadedSaga) -> bool:
    """Say whether an operator resolved a saga with this id and start, under a type that is no longer followed."""
    retired = definitions.known.keys() - definitions.followed.keys()
    if not retired:
        return False
    namesakes = saga_search.with_id(saga.row.external_id).filter(type__in=retired, started_at=saga.row.started_at)
    return namesakes.filter(resolved_at__isnull=False).exists()

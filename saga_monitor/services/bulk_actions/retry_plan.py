"""Works out what a bulk retry of some letters would send, and what it would skip."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from saga_monitor.domain import retry_policy
from saga_monitor.domain.bulk_rules import BulkKind
from saga_monitor.services.bulk_actions.plan import Plan, PlannedSend
from saga_monitor.services.dead_letters.preview import watch_time
from saga_monitor.services.dead_letters.selection import Selection, remember_preview
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.outbox.send_facts import RetryFactsReader, is_event
from saga_monitor.services.unit_of_work.letter_locks import read_letters_unlocked
from saga_monitor.store.models import DeadLetter
from saga_monitor.store.paging import in_chunks

_CHUNK_SIZE = 1000


def preview_bulk(definitions: ActiveDefinitions, selection: Selection) -> Plan[int]:
    """Plan a bulk retry, and remember its letters. One that is started with the plan's `as_of` sends no others."""
    plan = plan_bulk(definitions, selection)
    plan.as_of = remember_preview([*plan.order, *plan.skips], plan.skips)
    return plan


def plan_bulk(definitions: ActiveDefinitions, selection: Selection) -> Plan[int]:
    """Ask the retry policy about each selected letter.

    This takes no lock: each letter is assessed again when its turn comes, and once more when it is sent.
    """
    plan: Plan[int] = Plan(BulkKind.RETRY)
    skipped_by_preview = selection.skipped_by_preview()
    for letter_ids in _chunks_of_whole_sagas(selection.letter_ids()):
        found = DeadLetter.objects.in_bulk(letter_ids)
        letters = read_letters_unlocked(definitions, [found[id_] for id_ in letter_ids if id_ in found])
        reader = RetryFactsReader(definitions, letters, is_preview=True)
        for loaded in letters:
            letter = loaded.letter
            topic = _destination(definitions, letter)
            facts = reader.of_request(loaded, has_record=bool(topic))
            assessment = retry_policy.assess(facts)
            if reason := assessment.skip_reason or skipped_by_preview.get(letter.pk):
                plan.skip(letter.pk, reason, assessment.risks)
                continue
            send = PlannedSend(
                facts=facts,
                assessment=assessment,
                saga_id=letter.saga_id,
                topic=topic,
                is_event=is_event(loaded),
                since=letter.first_at,
                watch_time=watch_time(definitions, letter, facts),
                cause=letter.group,
            )
            plan.add(letter.pk, send)
            if letter.claimed_by:
                plan.claims[letter.claimed_by] += 1
    return plan


def _chunks_of_whole_sagas(letter_ids: Sequence[int]) -> Iterator[list[int]]:
    """Split the letters so that each saga's stay together, and what they share is read once however many they are."""
    by_saga: dict[tuple[int | None, int], list[int]] = defaultdict(list)
    for ids in in_chunks(letter_ids, _CHUNK_SIZE):
        for letter_id, saga_id in DeadLetter.objects.filter(id__in=ids).order_by("id").values_list("id", "saga_id"):
            by_saga[saga_id, 0 if saga_id else letter_id].append(letter_id)
    chunk: list[int] = []
    for of_saga in by_saga.values():
        chunk += of_saga
        if len(chunk) >= _CHUNK_SIZE:
            yield chunk
            chunk = []
    if chunk:
        yield chunk


def _destination(definitions: ActiveDefinitions, letter: DeadLetter) -> str:
    """Give the topic that the letter's retry would go to, without reading its records. '' where none is known."""
    source = definitions.catalog.letter_source(letter.source_topic, letter.saga_type)
    if source is None:
        return ""
    return source.retry_to or letter.original_topic or ""

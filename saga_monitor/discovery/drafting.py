"""`discover`, from records to drafts: each stage in its order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from saga_monitor.discovery import details
from saga_monitor.discovery.dead_letters import LetterTopic, copying_letter_topics, labelled_letter_topics
from saga_monitor.discovery.identity import Identity, IdSearch, identities
from saga_monitor.discovery.planning import plan_of
from saga_monitor.discovery.saga_types import Kinds, Saga, saga_types
from saga_monitor.discovery.sightings import Sighting, sight
from saga_monitor.discovery.splitting import Splitter
from saga_monitor.discovery.traces import log_of
from saga_monitor.discovery.writing import UNSURE, DraftWriter
from saga_monitor.domain.originals import TOPIC_NAME
from saga_monitor.domain.record import Record
from saga_monitor.domain.values import Decoder, decode_json

# More sagas than this cost time and teach little more.
_MOST_SAGAS = 3000
_MOST_MOVES = 200


@dataclass(frozen=True)
class Draft:
    name: str
    text: str

    @property
    def doubts(self) -> int:
        return sum(line.lstrip().startswith(UNSURE) for line in self.text.splitlines())


def draft_definitions(records: Iterable[Record], decode: Decoder = decode_json) -> list[Draft]:
    """One draft for each saga type. The order of the records, and repeats among them, make no difference."""
    once = {record.identity: record for record in records if TOPIC_NAME.fullmatch(record.topic)}
    ordered = sorted(once.values(), key=lambda record: (record.time, record.topic, record.partition, record.offset))
    sightings = [sight(record, decode) for record in ordered]
    letters = list(labelled_letter_topics(sightings))
    letter_topics = {each.topic for each in letters}
    drafts: list[Draft] = []
    for identity in identities([each for each in sightings if each.topic not in letter_topics]):
        for draft in _drafts_of(identity, letters, drafts):
            drafts.append(draft)
    return drafts


def _drafts_of(identity: Identity, letters: list[LetterTopic], earlier: list[Draft]) -> Iterator[Draft]:
    sagas = list(identity.sagas.values())
    sagas = sagas[:: len(sagas) // _MOST_SAGAS + 1]
    copying = list(copying_letter_topics(sagas))
    letters = [*letters, *copying]
    mentioned = {text for each in letters for letter in each.letters for text in letter.fields.values()}
    lettered = {each for saga_id in identity.sagas.keys() & mentioned for each in identity.sagas[saga_id or ""]}
    copies = {each.topic for each in copying}
    sagas = [kept for saga in sagas if (kept := [each for each in saga if each.topic not in copies])]
    _put_in_order(sagas)
    kinds = Splitter(sagas).kinds()
    for group in saga_types(sagas, kinds):
        if draft := _draft(group, kinds, _own_identity(group, identity), lettered, letters, earlier):
            yield draft


def _put_in_order(sagas: list[Saga]) -> None:
    path = details.time_field(sagas)
    for saga in sagas:
        for each in saga if path else ():
            each.time = each.stated_time(path or "") or each.time
        saga.sort(key=lambda each: (each.time, each.record.time, each.record.offset))


def _own_identity(group: list[Saga], shared: Identity) -> Identity:
    """One type may have a better id than the one that all types have, such as their key."""
    seen = [each for saga in group[:300] for each in saga]
    own = IdSearch(seen).best()
    same = own and {frozenset(saga) for saga in own.sagas.values()} == {frozenset(saga) for saga in group[:300]}
    topics = {each.topic for saga in group for each in saga}
    return own if own and same and topics <= own.paths.keys() else shared


def _draft(
    group: list[Saga],
    kinds: Kinds,
    identity: Identity,
    lettered: set[Sighting],
    letters: list[LetterTopic],
    earlier: list[Draft],
) -> Draft | None:
    log, asides = log_of(group, kinds, lettered)
    if not 1 < len(log.moves) <= _MOST_MOVES:
        return None
    plan, log = plan_of(log)
    writer = DraftWriter(plan, log, identity)
    name = details.unused(details.saga_name(plan, writer.ids), (draft.name for draft in earlier))
    topics = {move.topic for move in log.moves}
    own_letters = [each for each in letters if each.origins & topics and not each.is_retry_topic]
    return Draft(name, writer.text(name, details.time_field(group), asides, own_letters))

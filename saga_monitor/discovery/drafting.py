"""`discover`, from records to drafts: each stage in its order."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from saga_monitor.config.definition_syntax import DefinitionFile, parse_definition
from saga_monitor.config.errors import InputError
from saga_monitor.discovery import details
from saga_monitor.discovery.dead_letters import LetterTopic, copying_letter_topics, labelled_letter_topics
from saga_monitor.discovery.identity import Identity, IdSearch, identities
from saga_monitor.discovery.planning import plan_of
from saga_monitor.discovery.saga_types import Saga, saga_types
from saga_monitor.discovery.sightings import Sighting, sight
from saga_monitor.discovery.splitting import Splitter
from saga_monitor.discovery.tracing import log_of
from saga_monitor.discovery.writing import UNSURE, DraftWriter
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.values import Decoder, decode_json

# More sagas than this cost time and teach little more.
_MOST_SAGAS = 3000
_MOST_MOVES = 200


@dataclass(frozen=True)
class Draft:
    text: str
    definition: Definition

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def doubts(self) -> int:
        return sum(line.lstrip().startswith(UNSURE) for line in self.text.splitlines())


def draft_definitions(records: Iterable[Record], decode: Decoder = decode_json, topic_prefix: str = "") -> list[Draft]:
    """One draft for each saga type. The order of the records, and repeats among them, make no difference."""
    once = {record.identity: record for record in records}
    ordered = sorted(once.values(), key=lambda record: (record.time, record.topic, record.partition, record.offset))
    sightings = [sight(record, decode) for record in ordered]
    letters = list(labelled_letter_topics(sightings))
    letter_topics = {each.topic for each in letters}
    drafts: list[Draft] = []
    for identity in identities([each for each in sightings if each.topic not in letter_topics]):
        for writer in _writers(identity, letters, topic_prefix):
            name = details.unused(writer.saga_name, (draft.name for draft in drafts))
            text = writer.text(name)
            # Traffic with no order to it can give steps that the format refuses. It is then reported as unmatched.
            with suppress(InputError):
                drafts.append(Draft(text, parse_definition(DefinitionFile(name, text, topic_prefix))))
    return drafts


def why_nothing(records: Sequence[Record], decode: Decoder) -> str:
    """Why these records gave no draft."""
    if not records:
        return "there are no records. Check --topics and --topic-prefix."
    reasons: Counter[str] = Counter()
    for record in records[:1000]:
        try:
            decode(record)
        except UnreadableError as error:
            reasons[str(error)] += 1
    if 2 * reasons.total() > len(records[:1000]):
        return f"most values cannot be read: {reasons.most_common(1)[0][0]}"
    return (
        f"no key, header or field ties different kinds of record together among these {len(records):,}. "
        "A sample needs all of a saga's topics, over the same span of time, and at least a few sagas."
    )


def _writers(identity: Identity, letters: list[LetterTopic], topic_prefix: str) -> Iterator[DraftWriter]:
    sagas = list(identity.sagas.values())
    sagas = [_without_redeliveries(saga) for saga in sagas[:: len(sagas) // _MOST_SAGAS + 1]]
    copying = list(copying_letter_topics(sagas))
    letters = [*letters, *copying]
    mentioned = {text for each in letters for letter in each.letters for text in letter.fields.values()}
    lettered = {each for saga_id, saga in identity.sagas.items() if saga_id in mentioned for each in saga}
    copies = {each.topic for each in copying}
    sagas = [kept for saga in sagas if (kept := [each for each in saga if each.topic not in copies])]
    _put_in_order(sagas)
    kinds = Splitter(sagas).kinds()
    for group in saga_types(sagas, kinds):
        log, asides = log_of(group, kinds, lettered)
        if 1 < len(log.moves) <= _MOST_MOVES:
            plan, log = plan_of(log)
            topics = {move.topic for move in log.moves}
            own_letters = [each for each in letters if each.origins & topics and not each.is_retry_topic]
            time = details.time_field(group)
            yield DraftWriter(plan, log, _own_identity(group, identity), time, asides, own_letters, topic_prefix)


def _without_redeliveries(saga: Saga) -> Saga:
    """Equal records are one only where they state a time. Others may be two replies, or a command sent again."""
    kept: list[Sighting] = []
    contents = set()
    for each in sorted(saga, key=lambda each: each.time):
        content = (each.topic, each.record.value, each.record.headers)
        if content not in contents or not any(map(each.holds_time, each.fields)):
            kept.append(each)
        contents.add(content)
    return kept


def _put_in_order(sagas: list[Saga]) -> None:
    path = details.time_field(sagas)
    for saga in sagas:
        for each in saga:
            each.time = (path and each.stated_time(path)) or each.time
        saga.sort(key=lambda each: (each.time, each.record.time, each.record.offset))


def _own_identity(group: list[Saga], shared: Identity) -> Identity:
    """One type may have a better id than the one that all types have, such as their key."""
    some = group[:300]
    own = IdSearch([each for saga in some for each in saga]).best()
    same = own and set(map(frozenset, own.sagas.values())) == set(map(frozenset, some))
    topics = {each.topic for saga in group for each in saga}
    return own if own and same and topics <= own.paths.keys() else shared

"""Finds the id that ties records into sagas, also where it moves between fields or is replaced midway."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from statistics import median

from saga_monitor.discovery import words
from saga_monitor.discovery.sightings import Sighting, grouped, is_prose, is_uuid, paths_of, share
from saga_monitor.domain.catalog import MAX_ID_LENGTH
from saga_monitor.domain.times import Micros

Column = dict[str, list[Sighting]]
"""Records by their value of one field."""

_MOST_LABELS = 64
_MOST_SEEDS = 60
_FINALISTS = 6


@dataclass
class Identity:
    paths: dict[str, list[str]]
    """For each topic the fields that hold the id: the first one present wins."""
    sagas: dict[str, list[Sighting]]
    aliases: dict[str, str] = field(default_factory=dict)
    """For a topic whose records hold a second id, its field."""


def identities(sightings: list[Sighting]) -> Iterator[Identity]:
    """The best way to tie records together, then the best for the topics that it leaves, and so on."""
    while sightings and (found := IdSearch(sightings).best()):
        yield found
        sightings = [each for each in sightings if each.topic not in found.paths]


class IdSearch:
    def __init__(self, sightings: list[Sighting]) -> None:
        self._topics = grouped(sightings, _topic)
        self._span = max(1, _span(sightings))
        self._columns: dict[str, dict[str, Column]] = {}
        self._signatures: dict[Sighting, int] = {}
        for topic, seen in self._topics.items():
            columns = {path: _column(seen, path) for path in paths_of(seen)}
            labels = [path for path, column in columns.items() if self._is_label(column)]
            self._columns[topic] = {path: column for path, column in columns.items() if _may_be_id(path, column)}
            for each in seen:
                self._signatures[each] = hash((topic, *each.value_paths, *map(each.fields.get, labels)))

    def best(self) -> Identity | None:
        variety: Counter[str] = Counter()
        for columns in self._columns.values():
            variety.update({path: len(column) for path, column in columns.items()})
        seeds = dict(variety.most_common(_MOST_SEEDS))
        # Of fields that tie the same records, the one that is written first wins.
        ordered = sorted((path for path in variety if path in seeds), key=lambda path: path.startswith("$"))
        grown = [(_name_weight(seed), found) for seed in ordered if (found := self._grow(seed))]
        finalists = sorted(grown, key=lambda pair: -pair[0] * self._score(pair[1]))[:_FINALISTS]
        for _, found in finalists:
            while self._follow_alias(found):
                pass
        scored = [(weight * self._score(found) * (0.85 if found.aliases else 1), found) for weight, found in grown]
        top = max((score for score, _ in scored), default=0)
        return next(found for score, found in scored if score >= 0.99 * top) if top >= 1 else None

    def _is_label(self, column: Column) -> bool:
        """Its few values come back all through the sample, as a type's do and an id's do not."""
        if not 0 < len(column) <= _MOST_LABELS or any(map(is_uuid, column)):
            return False
        if not any(character.isdigit() for value in column for character in value):
            return True
        spans = [_span(seen) for seen in column.values() if len(seen) > 1]
        return 2 * len(spans) >= len(column) and median(spans) > 0.4 * self._span

    def _grow(self, seed: str) -> Identity | None:
        """Start from one field's name, and add each topic that holds the same values under any name."""
        paths = {topic: [seed] for topic, columns in self._columns.items() if seed in columns}
        known = {value: seen[0].time for topic in paths for value, seen in self._columns[topic][seed].items()}
        grown = True
        while grown:
            grown = False
            for topic, seen in self._topics.items():
                lacking = [each for each in seen if _id_of(each, paths.get(topic, [])) is None]
                if lacking and (path := self._holder(topic, lacking, known)):
                    paths.setdefault(topic, []).append(path)
                    known = {text: each.time for each in lacking if (text := each.fields.get(path))} | known
                    grown = True
        found = Identity(paths, self._tie(paths, {}))
        return found if len(found.sagas) > 1 else None

    def _holder(self, topic: str, seen: list[Sighting], known: dict[str, Micros]) -> str | None:
        """The field in which these records hold known ids. Counters overlap by chance, so nearness in time decides."""
        ranked = []
        for path, column in self._columns[topic].items():
            if column.keys().isdisjoint(known):
                continue
            values = [(text, each.time) for each in seen if (text := each.fields.get(path))]
            gaps = [abs(time - known[text]) for text, time in values if text in known]
            hits = {text for text, _ in values if text in known}
            distinctive = all(len(text) >= 8 for text in hits)
            if not gaps or len(gaps) < (0.1 if distinctive else 0.5) * len(values):
                continue
            if distinctive or (len(gaps) <= 12 * len(hits) and len(gaps) >= 0.5 * len(seen) and len(hits) > 1):
                ranked.append((-round(len(gaps) / len(seen), 1), median(gaps), path.startswith("$"), path))
        return min(ranked)[-1] if ranked else None

    def _tie(self, paths: dict[str, list[str]], aliases: dict[str, str]) -> dict[str, list[Sighting]]:
        ids = {each: found for topic in paths for each in self._topics[topic] if (found := _id_of(each, paths[topic]))}
        first_ids: dict[str, str] = {}
        for each in sorted((each for each in ids if each.topic in aliases), key=lambda each: each.time):
            if (alias := each.fields.get(aliases[each.topic])) and alias != ids[each]:
                first_ids.setdefault(alias, first_ids.get(ids[each], ids[each]))
        return grouped(ids, lambda each: first_ids.get(ids[each], ids[each]))

    def _score(self, found: Identity) -> float:
        """A saga's id ties many different records. A customer's ties repeats, and a request's ties only two."""
        score = 0.0
        for saga in found.sagas.values():
            different = len({self._signatures[each] for each in saga})
            ties = different - 1 - min(0.4 * (len(saga) - different), different)
            score += ties * (1 - 0.3 * _span(saga) / self._span)
        # Where all sagas run at once, a type field groups the records as neatly as their id does.
        wordy = share(not any(map(str.isdigit, saga_id)) for saga_id in found.sagas) > 0.5
        few = len(found.sagas) ** 2 < sum(map(len, found.sagas.values()))
        return score * (0.4 if wordy else 1) * (0.6 if few else 1)

    def _follow_alias(self, found: Identity) -> bool:
        """Add the records that know the sagas by another id, which some record holds beside the first."""
        owners = {each: saga_id for saga_id, saga in found.sagas.items() for each in saga}
        orphans = grouped((each for seen in self._topics.values() for each in seen if each not in owners), _topic)
        owned = sorted((each for each in owners if each.topic not in found.aliases), key=lambda each: each.time)
        for path in paths_of(owned) if orphans else ():
            column = _column([each for each in owned if path not in found.paths[each.topic]], path)
            if not _may_be_id(path, column) or not _names_one_saga(column, owners):
                continue
            known = {value: seen[0].time for value, seen in column.items()}
            joining = {topic: held for topic, seen in orphans.items() if (held := self._holder(topic, seen, known))}
            if not joining:
                continue
            leads = [
                each.time < known[text]
                for topic, held in joining.items()
                for each in orphans[topic]
                if (text := each.fields.get(held) or "") in known
            ]
            for topic in dict.fromkeys(seen[0].topic for seen in column.values()):
                # A saga keeps the id that it began with.
                found.aliases[topic] = found.paths[topic][0] if share(leads) > 0.8 else path
                if share(leads) > 0.8:
                    found.paths[topic].insert(0, path)
            for topic, held in joining.items():
                found.paths[topic] = list(dict.fromkeys([*found.paths.get(topic, ()), held]))
            found.sagas = self._tie(found.paths, found.aliases)
            return True
        return False


def _column(seen: list[Sighting], path: str) -> Column:
    return grouped((each for each in seen if each.fields.get(path)), partial(_text, path))


def _topic(sighting: Sighting) -> str:
    return sighting.topic


def _text(path: str, sighting: Sighting) -> str:
    return sighting.fields[path] or ""


def _may_be_id(path: str, column: Column) -> bool:
    some = list(column)[:20]
    return (
        bool(some)
        and not any(len(text) > MAX_ID_LENGTH or text in ("true", "false") or is_prose(text) for text in some)
        and share(column[text][0].holds_time(path) for text in some) < 0.5
    )


def _names_one_saga(column: Column, owners: dict[Sighting, str]) -> bool:
    named = [{owners[each] for each in seen} for seen in column.values()]
    return len(column) > 2 and share(len(sagas) == 1 for sagas in named) > 0.95


def _id_of(sighting: Sighting, paths: list[str]) -> str | None:
    return next(filter(None, map(sighting.fields.get, paths)), None)


def _span(seen: list[Sighting]) -> Micros:
    times = [each.time for each in seen]
    return max(times) - min(times)


def _name_weight(path: str) -> float:
    if words.SAGA_ID.fits(path):
        return 1.1
    return 1.03 if words.FLOW_ID.fits(path) else 0.9 if words.FOREIGN_ID.fits(path) else 1.0

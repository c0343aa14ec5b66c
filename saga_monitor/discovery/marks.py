"""What two moves have in common that the others lack: a label, a topic, a word, a field, or an id passed on."""

from collections import Counter
from collections.abc import Iterable

from saga_monitor.discovery import words
from saga_monitor.discovery.sightings import is_prose
from saga_monitor.discovery.traces import Log, Move

Mark = tuple[str, str]

STRONG = 2.0
_WEIGHTS = {"label": 3.0, "topic": 2.0, "constant": 2.0, "word": 1.5, "id": 1.0, "field": 0.4}
_LOOKED_AT = 40


class Marks:
    def __init__(self, log: Log) -> None:
        self._marks = {move: _own_marks(move) | _passed_ids(log, move) for move in log.moves}

    def only_between(self, one: Move, other: Move, among: Iterable[Move]) -> set[str]:
        """The sorts of mark that these two share with no third move."""
        shared = self._marks[one] & self._marks[other]
        rest = [self._marks[move] for move in among if move is not one and move is not other]
        return {sort for sort, _ in shared.difference(*rest)}

    def affinity(self, move: Move, own: Iterable[Move], others: Iterable[Move]) -> float:
        """How much a move has in common with one step's moves and with no other step's."""
        shared = self._marks[move] & set().union(*(self._marks[each] for each in own))
        sorts = Counter(sort for sort, _ in shared.difference(*(self._marks[each] for each in others)))
        return sum(_WEIGHTS[sort] * (1.3 if count > 1 else 1) for sort, count in sorted(sorts.items()))


def _own_marks(move: Move) -> set[Mark]:
    seen = move.sightings[:_LOOKED_AT]
    marks = {("topic", move.topic)} | {("word", stem) for name in move.names for stem in words.stems_of(name)}
    marks |= {
        ("label", value) for test in move.kinds[0].tests for value in test.values if value not in ("true", "false")
    }
    for path, text in seen[0].fields.items():
        if all(path in each.fields for each in seen):
            marks.add(("field", path))
        steady = all(each.fields.get(path) == text for each in seen)
        if steady and text and text not in ("true", "false") and _is_name(text):
            marks.add(("label" if words.KIND_FIELD.fits(path) else "constant", text))
    return marks


def _is_name(text: str) -> bool:
    return any(map(str.isalpha, text)) and sum(map(str.isdigit, text)) < 2 and not is_prose(text)


def _passed_ids(log: Log, move: Move) -> set[Mark]:
    """The moves that first showed an id that this one holds, itself included."""
    origins: Counter[int] = Counter()
    traces = log.having[move][:_LOOKED_AT]
    usual = Counter(text for trace in traces for text in set(trace.moves[move].fields.values()))
    for trace in traces:
        ids = {text for text in trace.moves[move].fields.values() if text and len(text) > 5 and usual[text] == 1}
        for other, seen in trace.moves.items():
            if found := ids.intersection(seen.fields.values()):
                origins[other.number] += 1
                ids -= found
    return {("id", str(number)) for number, count in origins.items() if 2 * count > len(traces)}

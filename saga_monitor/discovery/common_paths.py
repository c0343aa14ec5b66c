"""Lists the sequences of records that a type's sagas take most often, each with the state that it is given."""

from collections import Counter
from collections.abc import Iterator

from saga_monitor.discovery.coverage import Coverage, JudgedSaga
from saga_monitor.discovery.histories import Examples
from saga_monitor.discovery.stats import group_by
from saga_monitor.domain.conditions import Condition
from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.event import Event
from saga_monitor.domain.routes import Route
from saga_monitor.wording import counted

# A person can check this many paths in a minute. The commonest path to each state is shown besides.
_MAX_PATHS = 10
_MAX_RECORDS_SHOWN = 30
_LETTER = "dead letter"

Path = tuple[str, ...]


def common_paths(coverage: Coverage, definition: Definition) -> Iterator[str]:
    """Yield a line for each common path. Sagas with the same records in another order share one."""
    labels = _Labels(coverage, definition)
    paths = {saga: _path_of(saga, labels) for saga in coverage.sagas[definition.name]}
    by_path = group_by(paths, lambda saga: (tuple(sorted(paths[saga])), saga.verdict.state, _outlook(saga)))
    groups = sorted(by_path.values(), key=len, reverse=True)
    commonest_by_state = {group[0].verdict.state: rank for rank, group in reversed(list(enumerate(groups)))}
    shown = [group for rank, group in enumerate(groups) if rank < _MAX_PATHS or rank in commonest_by_state.values()]
    count_width = max((len(f"{len(group):,}") for group in shown), default=0)
    state_width = max(map(len, commonest_by_state), default=0)
    for group in shown:
        [(path, _)] = Counter(paths[saga] for saga in group).most_common(1)
        records = " > ".join(path[:_MAX_RECORDS_SHOWN]) + (" > ..." if len(path) > _MAX_RECORDS_SHOWN else "")
        yield f"{len(group):>{count_width},}  {group[0].verdict.state:<{state_width}}  {records}{_outlook(group[0])}"
    if hidden := len(paths) - sum(map(len, shown)):
        yield f"and {counted(hidden, 'saga')} on {counted(len(groups) - len(shown), 'rarer path')}"


def _path_of(saga: JudgedSaga, labels: "_Labels") -> Path:
    """Return a saga's kinds of record in order. Only a reply that names no step is listed again when it repeats."""
    path: list[str] = []
    for event in saga.history.events:
        label = labels.of(event)
        is_next_reply = any(route.nameless for route in event.routes) and path[-1:] != [label]
        if is_next_reply or label not in path:
            path.append(label)
    return tuple(path)


def _outlook(saga: JudgedSaga) -> str:
    """Say what an open saga waits for, and what findings the saga has."""
    shape = saga.verdict.shape
    notes = sorted(saga.verdict.findings)
    if not saga.has_ended:
        step = next(iter(shape.waiting), "its ending")
        notes.insert(0, f"waits for {'the undoing of ' if step in shape.owed else ''}{step}")
    return f"  ({', '.join(notes)})" if notes else ""


class _Labels:
    """Names a record by its topic and, where the topic has several kinds, by what its match asks of it."""

    def __init__(self, coverage: Coverage, definition: Definition) -> None:
        self._hides = Examples(coverage.catalog, ()).hides
        self._matches = group_by({match for _, _, match in definition.matches()}, lambda match: match.topic)
        self._by_routes: dict[tuple[Route, ...], str] = {}

    def of(self, event: Event) -> str:
        if not event.routes:
            return _LETTER
        if event.routes not in self._by_routes:
            match = max((route.match for route in event.routes), key=lambda match: len(match.tested_fields))
            self._by_routes[event.routes] = self._label(match, event.routes)
        return self._by_routes[event.routes]

    def _label(self, match: Match, routes: tuple[Route, ...]) -> str:
        others = [other for other in self._matches[match.topic] if other != match]
        telling = [condition for condition in match.where if any(condition not in other.where for other in others)]
        tests = [self._test(condition) for condition in sorted(telling, key=lambda condition: condition.field.path)]
        if others and not tests:
            tests = [
                *sorted(f"has {field.path}" for field in match.has),
                *sorted(f"no {field.path}" for field in match.lacks),
            ]
        if None in tests:
            route = next(route for route in routes if route.match == match)
            tests = [*filter(None, tests), " ".join((*route.steps[:1], route.signal))]
        return f"{match.topic}[{', '.join(map(str, tests))}]" if tests else match.topic

    def _test(self, condition: Condition) -> str | None:
        """Spell the values that a condition lists, or return None for one that is hidden or tests something else."""
        if not condition.only_lists_values or self._hides(condition.field.path):
            return None
        values = "|".join(sorted(condition.values))
        says_enough = any(character.isalpha() for character in values) and not condition.values & {"true", "false"}
        return values if says_enough else f"{condition.field.path}={values}"

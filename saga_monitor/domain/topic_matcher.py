"""Finds the routes that a record fits, at a cost that does not grow with the number of matches."""

from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from saga_monitor.domain.conditions import Condition
from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.fields import Field
from saga_monitor.domain.patterns import PatternTimeoutError
from saga_monitor.domain.record import Record
from saga_monitor.domain.routes import Route, without_overruled
from saga_monitor.domain.values import text_of

# The number of signatures can double with each tested field, so the cache's memory needs a bound.
_MAX_CACHED_SIGNATURES = 4096


class Target(NamedTuple):
    """The routes of one saga type that find their saga's id in the same place."""

    definition: Definition
    id: tuple[Field, ...]
    routes: tuple[Route, ...]


class TopicMatcher:
    """Matches the records of one topic.

    Records that agree in every tested field fit the same routes. So each record is reduced to a signature of those
    fields, and the routes are worked out once for each signature.
    """

    def __init__(self, routes: Iterable[tuple[Definition, Route]]) -> None:
        self._routes = list(routes)
        matches = [route.match for _, route in self._routes]
        listed_values: dict[Field, set[str]] = {field: set() for match in matches for field in match.has | match.lacks}
        conditions = {condition for match in matches for condition in match.where}
        for condition in conditions:
            if condition.only_lists_values:
                listed_values.setdefault(condition.field, set()).update(condition.values)
        self._probes = [(field.read, values) for field, values in listed_values.items()]
        self._other_tests = [condition.holds for condition in conditions if not condition.only_lists_values]
        self.key_fields = {field for _, route in self._routes for field in needed_fields(route) if field.in_key}
        """The fields of the key that some route needs, other than for its id."""
        self._cache: dict[tuple[object, ...], list[Target]] = {}

    def targets(self, record: Record, value: Any, readable: bool) -> list[Target]:
        """Return the routes that a record fits, grouped by saga type and id field. The list must not be changed.

        Raises `PatternTimeoutError` where that depends on a search which ran out of time.
        """
        signature: tuple[object, ...] = (readable,)
        for read, listed_values in self._probes:
            field_value = read(record, value)
            text = field_value if type(field_value) is str and field_value.isascii() else text_of(field_value)
            # Of a value that no condition lists, it only matters whether it is there.
            signature += (text if text in listed_values else field_value is None,)
        try:
            for holds in self._other_tests:
                signature += (holds(record, value),)
        except PatternTimeoutError:
            # Other fields may rule out every route that has that pattern.
            return self._find_targets(record, value, readable)
        targets = self._cache.get(signature)
        if targets is None:
            targets = self._find_targets(record, value, readable)
            if len(self._cache) < _MAX_CACHED_SIGNATURES:
                self._cache[signature] = targets
        return targets

    def key_problems(self, record: Record, value: Any, readable: bool) -> dict[Definition, str]:
        """Return the saga types that need the record's key and cannot decode it, each with the reason."""
        unreadable = {field: problem for field in self.key_fields if (problem := field.key_problem(record))}
        if not unreadable:
            return {}
        return {
            definition: unreadable[field]
            for definition, route in self._routes
            for field in needed_fields(route) & unreadable.keys()
            if _fits(route.match, record, value, readable, untested=unreadable)
        }

    def _find_targets(self, record: Record, value: Any, readable: bool) -> list[Target]:
        """Test the record against every route."""
        fitting: dict[tuple[Definition, tuple[Field, ...]], list[Route]] = defaultdict(list)
        for definition, route in self._routes:
            # A record whose item cannot be read must not count for all.
            hides_item = not readable and any(field.in_value for fields in route.each for field in fields)
            if not hides_item and _fits(route.match, record, value, readable):
                fitting[definition, route.match.id or definition.id].append(route)
        return [
            Target(definition, id_fields, without_overruled(routes))
            for (definition, id_fields), routes in fitting.items()
        ]


def needed_fields(route: Route) -> set[Field]:
    """Return the fields that decide whether a record fits a route and what it then means, other than its id."""
    match = route.match
    items = [field for fields in route.each for field in fields]
    others = [match.alias, match.lists.field if match.lists else None, *route.results, *items]
    return match.tested_fields | {field for field in others if field}


def _fits(match: Match, record: Record, value: Any, readable: bool, untested: Container[Field] = ()) -> bool:
    # Nothing is known of a value that cannot be read, not even what it lacks.
    if not readable and any(field.in_value for field in match.tested_fields):
        return False
    return (
        all(field.read(record, value) is not None for field in match.has if field not in untested)
        and all(field.read(record, value) is None for field in match.lacks if field not in untested)
        and _all_hold((condition for condition in match.where if condition.field not in untested), record, value)
    )


def _all_hold(conditions: Iterable[Condition], record: Record, value: Any) -> bool:
    """Say whether every condition holds. One that runs out of time raises its error only if all the others hold."""
    undecided = None
    for condition in conditions:
        try:
            if not condition.holds(record, value):
                return False
        except PatternTimeoutError as error:
            undecided = error
    if undecided:
        raise undecided
    return True

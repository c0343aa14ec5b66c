"""Finds the routes that a record fits, at a cost that does not grow with the number of matches."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from saga_monitor.domain.definition import Definition, Match
from saga_monitor.domain.fields import Field
from saga_monitor.domain.record import Record
from saga_monitor.domain.routes import Route
from saga_monitor.domain.values import text_of

_MOST_PLANS = 4096


class Target(NamedTuple):
    """The routes of one saga type that find their saga's id in the same place."""

    definition: Definition
    id: tuple[Field, ...]
    routes: tuple[Route, ...]


class TopicMatcher:
    """Records that agree in every tested field fit the same routes, so each such kind is worked out once."""

    def __init__(self, routes: Iterable[tuple[Definition, Route]]) -> None:
        self._routes = list(routes)
        matches = [route.match for _, route in self._routes]
        named: dict[Field, set[str]] = {field: set() for match in matches for field in match.tested_fields}
        conditions = {condition for match in matches for condition in match.where}
        for condition in conditions:
            named[condition.field] |= condition.values
        self._probes = [(field.read, values) for field, values in named.items()]
        self._open_ended = [each for each in conditions if each.prefixes or each.patterns]
        self._plans: dict[tuple[object, ...], list[Target]] = {}

    def targets(self, record: Record, value: Any, readable: bool) -> list[Target]:
        kind: tuple[object, ...] = (readable,)
        for read, named in self._probes:
            found = read(record, value)
            text = found if type(found) is str and found.isascii() else text_of(found)
            kind += (text if text in named else found is None,)
        for condition in self._open_ended:
            kind += (condition.accepts(text_of(condition.field.read(record, value))),)
        plan = self._plans.get(kind)
        if plan is None:
            plan = self._plan(record, value, readable)
            if len(self._plans) < _MOST_PLANS:
                self._plans[kind] = plan
        return plan

    def _plan(self, record: Record, value: Any, readable: bool) -> list[Target]:
        fitting: dict[tuple[Definition, tuple[Field, ...]], list[Route]] = defaultdict(list)
        for definition, route in self._routes:
            if _fits(route.match, record, value, readable):
                fitting[definition, route.match.id or definition.id].append(route)
        return [Target(definition, id_, tuple(routes)) for (definition, id_), routes in fitting.items()]


def _fits(match: Match, record: Record, value: Any, readable: bool) -> bool:
    # Nothing is known of a value that cannot be read, not even what it lacks.
    if not readable and any(field.in_value for field in match.tested_fields):
        return False
    return (
        all(each.accepts(text_of(each.field.read(record, value))) for each in match.where)
        and all(field.read(record, value) is not None for field in match.has)
        and all(field.read(record, value) is None for field in match.lacks)
    )

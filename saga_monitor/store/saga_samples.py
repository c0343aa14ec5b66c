"""Reads a bounded number of the sagas that a query finds: all of a small set, or an unbiased sample of a large one.

A sample is chosen by the rows' ids and not by chance, so a live page does not flicker while its set stays the same.
"""

import json
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from django.core.exceptions import EmptyResultSet
from django.db import connection
from django.db.models import BooleanField, Count, Max, Min, Q, QuerySet, Value
from django.db.models.expressions import RawSQL
from django.db.models.functions import StrIndex
from django.db.models.lookups import GreaterThan

from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import Micros
from saga_monitor.store import sql
from saga_monitor.store.columns import escape, unescape
from saga_monitor.store.models import DeadLetter, Saga

# Looking a saga up by its id costs a few microseconds. More lookups than this would take too much of a page's time.
_MAX_LOOKUPS = 5000
# Where the lookups would find less than this part of the wanted sample, the set is small enough to be read instead.
_MIN_YIELD = 0.3
# Fibonacci hashing spreads consecutive ids evenly, so traffic that repeats a pattern does not skew a sample.
_HASH_FACTOR = 2_654_435_761
_HASH_RANGE = 2**32
_STATES = ", ".join(f"'{state}'" for state in SagaState)

_Item = TypeVar("_Item")


class SampledSaga(NamedTuple):
    """The columns of a saga that the summary of a set needs."""

    id: int
    type: str
    started_at: Micros
    dimensions: str | None
    at_steps: str
    dead_letters: int
    failed_step: str | None
    failure_kind: str | None
    error_group: str | None


class Neighbour(NamedTuple):
    """The columns of a saga that a set is compared with."""

    id: int
    started_at: Micros
    dimensions: str | None


class WaitingLetter(NamedTuple):
    id: int
    saga_id: int
    step: str
    cause: str


def read(sagas: QuerySet[Saga], limit: int) -> list[SampledSaga]:
    """Return up to `limit` of these sagas."""
    return _sampled_sagas(_fetch(sagas.order_by().values_list(*SampledSaga._fields)[:limit]))


def with_ids(ids: Sequence[int]) -> list[SampledSaga]:
    return _sampled_sagas(sql.select(Saga, SampledSaga._fields, sql.among(Saga, "id"), list(ids)))


def sample_of(sagas: QuerySet[Saga], count: int, size: int) -> list[SampledSaga]:
    """Return about `size` of these sagas, which are `count` in all. Each is as likely to be taken as any other."""
    ids = Saga.objects.aggregate(first=Min("id"), last=Max("id"))
    if not count or ids["first"] is None:
        return []
    # One id is looked up in each stride of the table, and belongs to the set as often as the set's sagas are there.
    span = ids["last"] - ids["first"] + 1
    stride = _rounded_up(max(count // size, span // _MAX_LOOKUPS, 1))
    if count / stride >= size * _MIN_YIELD:
        strides = range(ids["first"] // stride, ids["last"] // stride + 1)
        chosen = _among(sagas, _one_id_in_each(strides, stride))
    else:
        hashed = f"monitor_saga.id %% {_HASH_RANGE // 2} * {_HASH_FACTOR} %% {_HASH_RANGE}"
        chosen = sagas.filter(RawSQL(f"{hashed} < %s", [_HASH_RANGE * size // count], BooleanField()))
    return _sampled_sagas(_fetch(chosen.order_by().values_list(*SampledSaga._fields)))


def thinned(items: Sequence[_Item], size: int) -> Sequence[_Item]:
    """Return all the items or, if they are more than `size`, one from each of that many equal parts of them."""
    if len(items) <= size:
        return items
    bounds = [part * len(items) // size for part in range(size + 1)]
    return [
        items[first + _hash(part) * (past - first) // _HASH_RANGE]
        for part, (first, past) in enumerate(pairwise(bounds))
    ]


def members(sagas: QuerySet[Saga], ids: Collection[int]) -> set[int]:
    """Return those of the ids that the query finds."""
    return {saga_id for (saga_id,) in _fetch(_among(sagas, ids).order_by().values_list("id"))}


def started_from(saga_type: str, time: Micros, limit: int) -> list[Neighbour]:
    """Return the first sagas of a type that started at or after this time."""
    return _neighbours(saga_type, "started_at >= ? ORDER BY started_at", time, limit)


def started_before(saga_type: str, time: Micros, limit: int) -> list[Neighbour]:
    """Return the last sagas of a type that started before this time."""
    return _neighbours(saga_type, "started_at < ? ORDER BY started_at DESC", time, limit)


def count_with_dimensions(saga_type: str, wanted: Sequence[Sequence[str]]) -> tuple[int, list[int]]:
    """Count all the sagas of a type, and for each list of `dimension_fragment`s those that have them all."""

    def has_all(fragments: Sequence[str]) -> Q:
        # SQLite's `contains` would ignore case.
        return Q(*(GreaterThan(StrIndex("dimensions", Value(escape(fragment))), 0) for fragment in fragments))

    counts = {f"with_{index}": Count("id", filter=has_all(fragments)) for index, fragments in enumerate(wanted)}
    found = Saga.objects.filter(type=saga_type, state__in=list(SagaState)).aggregate(total=Count("id"), **counts)
    return found["total"], [found[name] for name in counts]


def waiting_letters(saga_ids: list[int]) -> list[WaitingLetter]:
    """Return the letters of these sagas that are not closed."""
    if not saga_ids:
        return []
    # The status is tested here, because a condition on it could make the database read all the letters that have it.
    rows = sql.select(DeadLetter, (*WaitingLetter._fields, "status"), sql.among(DeadLetter, "saga_id"), saga_ids)
    return [
        WaitingLetter(letter_id, saga_id, unescape(step), unescape(cause))
        for letter_id, saga_id, step, cause, status in rows
        if status in WAITING_STATUSES
    ]


def _neighbours(saga_type: str, condition: str, time: Micros, limit: int) -> list[Neighbour]:
    where = f"state IN ({_STATES}) AND type = ? AND {condition} LIMIT {limit}"
    rows = sql.select(Saga, Neighbour._fields, where, escape(saga_type), time)
    return [Neighbour(saga_id, started_at, text and unescape(text)) for saga_id, started_at, text in rows]


def _among(sagas: QuerySet[Saga], ids: Iterable[int]) -> QuerySet[Saga]:
    """Keep the sagas with these ids. They are one parameter, since the ORM takes long to prepare thousands."""
    condition = sql.among(Saga, "id", "monitor_saga.id").replace("?", "%s")
    return sagas.filter(RawSQL(condition, [json.dumps(list(ids))], BooleanField()))


def _fetch(rows: QuerySet[Saga, Any]) -> list[Any]:
    """Run a query without the ORM's work for each value, so its texts are still escaped."""
    try:
        query, parameters = rows.query.sql_with_params()
    except EmptyResultSet:
        return []
    with connection.cursor() as cursor:
        cursor.execute(query, parameters)
        return list(cursor.fetchall())


def _sampled_sagas(rows: Sequence[Any]) -> list[SampledSaga]:
    columns = (_unescaped(column) for column in zip(*rows, strict=True))
    return list(map(SampledSaga._make, zip(*columns, strict=True)))


def _unescaped(column: Sequence[Any]) -> Sequence[Any]:
    """Unescape a column's texts. Most columns need none of that, which is far quicker to see for all values at once."""
    is_text = isinstance(next(filter(None, column), None), str)
    if not is_text or "".join(filter(None, column)).isascii():
        return column
    return [text and unescape(text) for text in column]


def _hash(number: int) -> int:
    return number * _HASH_FACTOR % _HASH_RANGE


@lru_cache(maxsize=32)
def _one_id_in_each(strides: range, stride: int) -> tuple[int, ...]:
    return tuple(number * stride + _hash(number) * stride // _HASH_RANGE for number in strides)


def _rounded_up(stride: int) -> int:
    """Keep only a stride's three leading bits, so that a set which grows a little keeps its sample."""
    unit = 1 << max(stride.bit_length() - 3, 0)
    return -(-stride // unit) * unit

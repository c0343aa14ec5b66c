"""Keeps a slow query's result for a while, so that every page does not ask a large store the same thing."""

import functools
import math
import time
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# A result about no more things than this is cheap to compute, and a person could notice if it were stale.
_LARGE_RESULT = 5000
# However slow its query, no page shows a result that is older than this.
_MAX_LIFETIME_SECONDS = 60.0
# Time ranges move on, so old keys are never asked for again. The cache is emptied when it has this many.
_MAX_ENTRIES = 200
_NOTICEABLE_CHANGE = 1.05


def rough_count(count: int) -> int:
    """Return a number that changes when a count does so noticeably. As an argument, it ends a cached result."""
    return round(math.log(max(count, 1), _NOTICEABLE_CHANGE))


def count_key(count: int) -> tuple[int, int]:
    """Do as `rough_count`, but change with every change of a count that is not large."""
    return rough_count(count), min(count, _LARGE_RESULT)


def cache_large_results(
    lifetime_factor: int, size: Callable[[Any], int], larger_than: int = _LARGE_RESULT
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Cache a query's result in this process for `lifetime_factor` times as long as the query took.

    `size` says how many things a result is about. Up to `larger_than` it is never cached, and so always exact.

    Threads share the cache without a lock. Each use of the dict is atomic, and a race only repeats a query.
    """

    def decorate(query: Callable[P, T]) -> Callable[P, T]:
        cache: dict[Hashable, tuple[float, T]] = {}

        @functools.wraps(query)
        def cached_query(*args: P.args, **kwargs: P.kwargs) -> T:
            key = (args, tuple(kwargs.items()))
            started_at = time.monotonic()
            if entry := cache.get(key):
                expires_at, result = entry
                if expires_at > started_at:
                    return result

            result = query(*args, **kwargs)
            if size(result) > larger_than:
                if len(cache) >= _MAX_ENTRIES:
                    cache.clear()
                query_seconds = time.monotonic() - started_at
                lifetime = min(query_seconds * lifetime_factor, _MAX_LIFETIME_SECONDS)
                cache[key] = (started_at + lifetime, result)
            return result

        return cached_query

    return decorate

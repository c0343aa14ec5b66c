"""Keeps a slow query's answer for a while, so that a large store is not asked the same by every page."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_LARGE = 5000
_LONGEST_SECONDS = 60.0
_MOST_KEPT = 200


def cache_large_results(times: int, size: Callable[[Any], int]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """An answer stands for `times` the time that it took. One about few things is never kept, so it is exact."""

    def decorate(query: Callable[P, T]) -> Callable[P, T]:
        kept: dict[Hashable, tuple[float, T]] = {}

        @functools.wraps(query)
        def answer(*args: P.args, **kwargs: P.kwargs) -> T:
            key, began = (args, tuple(kwargs.items())), time.monotonic()
            if (earlier := kept.get(key)) and earlier[0] > began:
                return earlier[1]
            result = query(*args, **kwargs)
            if size(result) > _LARGE:
                if len(kept) >= _MOST_KEPT:
                    kept.clear()
                kept[key] = began + min((time.monotonic() - began) * times, _LONGEST_SECONDS), result
            return result

        return answer

    return decorate

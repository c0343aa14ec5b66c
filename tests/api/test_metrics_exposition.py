"""Scrapes that pile up share one rendering, and none is given figures from before it asked."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from types import SimpleNamespace

import pytest
from django.db import DatabaseError

from saga_monitor.web import metrics

PATIENCE = 60


@pytest.fixture
def clock_reads(monkeypatch):
    """Gives the exposition a clock that rises with each read. The semaphore is released once for each."""
    ticks, reads = count(1), threading.Semaphore(0)

    def monotonic_ns():
        tick = next(ticks)
        reads.release()
        return tick

    monkeypatch.setattr(metrics, "time", SimpleNamespace(monotonic_ns=monotonic_ns))
    return reads


def test_scrapes_that_wait_for_a_rendering_share_the_next(clock_reads):
    numbers, has_begun, may_end = count(1), threading.Event(), threading.Event()

    def render():
        text = b"%d" % next(numbers)
        has_begun.set()
        assert may_end.wait(PATIENCE)
        return text

    exposition = metrics._Exposition(render)
    with ThreadPoolExecutor(6) as pool:
        first = pool.submit(exposition.read)
        assert has_begun.wait(PATIENCE)
        waiting = [pool.submit(exposition.read) for _ in range(5)]
        # The first scrape reads the clock twice, and each of the others once before it waits.
        assert all(clock_reads.acquire(timeout=PATIENCE) for _ in range(2 + len(waiting)))
        may_end.set()

    assert first.result() == b"1"
    assert [each.result() for each in waiting] == [b"2"] * 5
    assert exposition.read() == b"3"


def test_a_rendering_that_fails_is_not_replaced_by_the_one_before(clock_reads):
    outcomes = [b"new", None, b"old"]

    def render():
        if text := outcomes.pop():
            return text
        raise DatabaseError

    exposition = metrics._Exposition(render)
    assert exposition.read() == b"old"
    with pytest.raises(DatabaseError):
        exposition.read()
    assert exposition.read() == b"new"

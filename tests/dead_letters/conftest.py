import pytest

from saga_monitor.store import clock
from tests.dead_letters.bench import Bench
from tests.integration.conftest import make_world  # noqa: F401
from tests.local_store import assert_letter_groups_are_counted


@pytest.fixture
def bare_bench(db, monkeypatch):
    """With no definition installed yet."""
    made = Bench()
    monkeypatch.setattr(clock, "now", lambda: made.now)
    yield made
    assert_letter_groups_are_counted()


@pytest.fixture
def bench(bare_bench):
    bare_bench.install()
    return bare_bench

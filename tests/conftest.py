"""The fixtures that more than one folder uses. `kafka`, `postgres` and `redis` are in `support/shared_servers.py`."""

import contextlib
import gc

import pytest

from harness.servers import (
    MockKafka,
    find_program,
)
from saga_monitor.domain.times import SECOND
from saga_monitor.store import clock
from tests.support import app as app_support
from tests.support import builders
from tests.support.app import InProcessApp
from tests.support.clock import FakeClock
from tests.support.connections import default_database
from tests.support.deployment import Deployment
from tests.support.fake_registry import FakeRegistry
from tests.support.store import LocalStore, assert_letter_groups_are_counted

ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
QUIET_CHROMIUM = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
]


def pytest_collection_finish():
    """Spare the garbage collector: it would otherwise walk all that collection has imported, again and again."""
    gc.freeze()
    gc.set_threshold(ALLOCATIONS_BETWEEN_COLLECTIONS)


@pytest.fixture(scope="module")
def chromium():
    """A Playwright browser.

    Playwright keeps an event loop running in this thread, under which Django's ORM and `asyncio.run` refuse
    to work. So it ends with the module, and the other modules never meet it.
    """
    from playwright.sync_api import sync_playwright

    program = find_program("chromium", "chromium-browser", "google-chrome", install="Chromium (Debian: chromium)")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET_CHROMIUM)
        yield browser
        browser.close()


@pytest.fixture
def fake_clock(monkeypatch):
    """A clock that replaces the store's, and that only the test moves."""
    fake = FakeClock(builders.START + 20 * SECOND)
    monkeypatch.setattr(clock, "now", lambda: fake.now)
    return fake


@pytest.fixture
def store(db, fake_clock):
    """A `LocalStore` with the builders' order saga installed."""
    store = LocalStore(fake_clock)
    store.define(builders.ORDER)
    yield store
    assert_letter_groups_are_counted()


@pytest.fixture
def bare_app(db, fake_clock):
    """An `InProcessApp` with no definition installed yet."""
    fake_clock.now = app_support.START
    yield InProcessApp(fake_clock)
    assert_letter_groups_are_counted()


@pytest.fixture
def app(bare_app):
    """An `InProcessApp` with its order saga installed."""
    bare_app.install()
    return bare_app


@pytest.fixture
def postgres_app(postgres, django_db_blocker, fake_clock):
    """Like `app`, but on PostgreSQL, and with transactions that really commit."""
    fake_clock.now = app_support.START
    with django_db_blocker.unblock(), default_database(postgres.create_store()):
        app = InProcessApp(fake_clock)
        app.install()
        yield app
        assert_letter_groups_are_counted()


@pytest.fixture
def make_deployment(request, tmp_path):
    """A function that makes a `Deployment` of one of these kinds. Only the first needs no `external` marker.

    - `embedded`: one process, with SQLite and librdkafka's mock cluster.
    - `sqlite`: one process, with SQLite and real Kafka.
    - `servers`: a process for each role, with PostgreSQL, Redis and real Kafka.
    """
    with contextlib.ExitStack() as stack:

        def make(kind):
            if kind == "embedded":
                deployment = Deployment(tmp_path, stack.enter_context(MockKafka()).address, None)
            else:
                kafka, stores = request.getfixturevalue("kafka"), {}
                if kind == "servers":
                    stores["DATABASE_URL"] = request.getfixturevalue("postgres").create_store()
                    stores["REDIS_URL"] = request.getfixturevalue("redis").url
                deployment = Deployment(tmp_path, kafka.address, kafka, **stores)
            stack.enter_context(deployment.monitor)
            return deployment

        yield make


@pytest.fixture(params=["embedded", pytest.param("servers", marks=pytest.mark.external)])
def deployment(request, make_deployment):
    """A `Deployment` that is not started yet, once for each way of running the monitor."""
    return make_deployment(request.param)


@pytest.fixture
def registry():
    """A `FakeRegistry`: a Schema Registry on a loopback port."""
    with FakeRegistry() as fake:
        yield fake

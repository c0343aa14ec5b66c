"""Real servers, started once for the whole run.

`python -m harness.servers run` prints TEST_* settings which make the tests use its servers instead. Either
way they are shared, so a test takes unique topic names and a database of its own. One that stops a server
starts its own. A missing program skips the test, saying what to install; with CI=true it fails.
"""

import contextlib
import os
from types import SimpleNamespace

import pytest

from harness.servers import (
    Kafka,
    KafkaCluster,
    MockKafka,
    NotInstalled,
    Postgres,
    PostgresCluster,
    Redis,
    find_program,
)
from saga_monitor.domain.times import SECOND
from saga_monitor.store import clock
from tests.support import app as app_support
from tests.support import builders
from tests.support.app import InProcessApp
from tests.support.clock import FakeClock
from tests.support.deployment import Deployment
from tests.support.store import LocalStore, assert_letter_groups_are_counted

QUIET_CHROMIUM = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    with _skipping_what_is_not_installed():
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with _skipping_what_is_not_installed():
        return (yield)


@contextlib.contextmanager
def _skipping_what_is_not_installed():
    try:
        yield
    except NotInstalled as missing:
        if os.environ.get("CI") == "true":
            raise
        pytest.skip(str(missing))


@pytest.fixture(scope="session")
def kafka():
    """Has `address`, `create_topics`, `delete_topics` and `admin`."""
    if address := os.environ.get("TEST_KAFKA"):
        yield KafkaCluster(address)
    else:
        with Kafka() as server:
            yield server


@pytest.fixture(scope="session")
def postgres():
    """Has `create_database()`, which gives a URL."""
    if url := os.environ.get("TEST_POSTGRES_URL"):
        cluster = PostgresCluster(url)
        yield cluster
        cluster.drop_created_databases()
    else:
        with Postgres({"fsync": "off"}) as server:
            yield server


@pytest.fixture(scope="session")
def redis():
    """Has `url`."""
    if url := os.environ.get("TEST_REDIS_URL"):
        yield SimpleNamespace(url=url)
    else:
        with Redis() as server:
            yield server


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
def make_deployment(request, tmp_path):
    with contextlib.ExitStack() as stack:

        def make(kind):
            if kind == "embedded":
                deployment = Deployment(tmp_path, stack.enter_context(MockKafka()).address, None)
            else:
                kafka, stores = request.getfixturevalue("kafka"), {}
                if kind == "servers":
                    stores["DATABASE_URL"] = request.getfixturevalue("postgres").create_database()
                    stores["REDIS_URL"] = request.getfixturevalue("redis").url
                deployment = Deployment(tmp_path, kafka.address, kafka, **stores)
            stack.enter_context(deployment.monitor)
            return deployment

        yield make


@pytest.fixture(params=["embedded", "servers"])
def deployment(request, make_deployment):
    return make_deployment(request.param)

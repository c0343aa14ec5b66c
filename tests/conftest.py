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
    NotInstalled,
    Postgres,
    PostgresCluster,
    Redis,
    find_program,
)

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

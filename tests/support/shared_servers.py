"""A pytest plugin that gives a whole run one Kafka, one PostgreSQL and one Redis, however many workers it has.

The main pytest process owns them. It starts each when a test first asks for it, and stops them at the end.
`python -m harness.servers run` prints TEST_* settings that make the tests use its servers instead.

Since the servers are shared, a test takes unique topic names and a database of its own. A test that stops a server
starts its own.
"""

import os
import secrets
import threading
from contextlib import ExitStack
from multiprocessing.managers import BaseManager
from types import SimpleNamespace

import pytest

from harness.servers import Kafka, KafkaCluster, Postgres, Redis
from tests.support.migrated import PostgresStores

_SERVERS = pytest.StashKey()
_CONTACT = pytest.StashKey()

# For the setting that would name it: how to make the server, and the attribute that holds its address.
_RECIPES = {
    "TEST_KAFKA": (Kafka, "address"),
    "TEST_POSTGRES_URL": (lambda: Postgres({"fsync": "off"}), "url"),
    "TEST_REDIS_URL": (Redis, "url"),
}


class SharedServers:
    """Starts each server once, on demand. Workers call it from several threads."""

    def __init__(self):
        self._running = ExitStack()
        self._addresses = {name: os.environ.get(name) for name in _RECIPES}
        self._locks = {name: threading.Lock() for name in _RECIPES}

    def address(self, name):
        with self._locks[name]:
            if not self._addresses[name]:
                make_server, attribute = _RECIPES[name]
                self._addresses[name] = getattr(self._running.enter_context(make_server()), attribute)
            return self._addresses[name]

    def stop(self):
        self._running.close()


class _Manager(BaseManager):
    """Carries a worker's calls to the main process's `SharedServers`, and its exceptions back."""


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        config.stash[_SERVERS] = SharedServers()
        config.add_cleanup(config.stash[_SERVERS].stop)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """Tell a new xdist worker how to reach the main process."""
    stash = node.config.stash
    if _CONTACT not in stash:
        _Manager.register("servers", lambda: stash[_SERVERS])
        key = secrets.token_bytes()
        listener = _Manager(authkey=key).get_server()
        threading.Thread(target=listener.serve_forever, daemon=True).start()
        stash[_CONTACT] = (listener.address, key)
    node.workerinput["shared_servers"] = stash[_CONTACT]


@pytest.fixture(scope="session")
def shared_servers(pytestconfig):
    """The run's `SharedServers`, or in a worker a proxy for it."""
    if _SERVERS in pytestconfig.stash:
        return pytestconfig.stash[_SERVERS]
    _Manager.register("servers")
    manager = _Manager(*pytestconfig.workerinput["shared_servers"])
    manager.connect()
    return manager.servers()


@pytest.fixture(scope="session")
def kafka(shared_servers):
    """A `KafkaCluster`."""
    return KafkaCluster(shared_servers.address("TEST_KAFKA"))


@pytest.fixture(scope="session")
def postgres(shared_servers):
    """A `PostgresStores`, whose `create_database()` and `create_store()` each return a new URL."""
    cluster = PostgresStores(shared_servers.address("TEST_POSTGRES_URL"))
    yield cluster
    cluster.drop_created_databases()


@pytest.fixture(scope="session")
def redis(shared_servers):
    """An object with the `url` of Redis."""
    return SimpleNamespace(url=shared_servers.address("TEST_REDIS_URL"))

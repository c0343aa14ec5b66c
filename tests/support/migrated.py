"""Makes new stores by copying a migrated one, which spares a test the runs of `migrate` and `token create`."""

import atexit
import functools
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import psycopg

from harness.monitor import Monitor
from harness.servers import PostgresCluster

_SQLITE_FILE = "monitor.sqlite3"
# The installation's id names its consumer group and its Redis channel, so each copy must make its own.
_FORGET_INSTALLATION = "DELETE FROM monitor_installation"

_admin_tokens_by_url = {}


class MigratedMonitor(Monitor):
    """A `Monitor` whose store is migrated already, and has the token that `api` uses.

    With no `DATABASE_URL` it copies a SQLite store into its data folder, unless one is there. A `DATABASE_URL` must
    come from `PostgresStores.create_store`. A test of what happens to an empty store uses a plain `Monitor`.
    """

    def __init__(self, folder, **settings):
        super().__init__(folder, **settings)
        if url := settings.get("DATABASE_URL"):
            self.tokens["admin"] = _admin_tokens_by_url[url]
        else:
            self.tokens["admin"] = copy_sqlite_store(Path(self.env["SAGA_MONITOR_DATA_DIR"]))

    def migrate(self):
        """Do nothing, since the copy has its schema."""


class PostgresStores(PostgresCluster):
    """A PostgreSQL server that also makes migrated stores."""

    def create_store(self):
        """Return the URL of a new store that has its schema and an admin's token."""
        template_url, token = self._template
        url = self.create_database(template=template_url)
        _admin_tokens_by_url[url] = token
        return url

    @functools.cached_property
    def _template(self):
        url = self.create_database()
        with tempfile.TemporaryDirectory() as folder:
            token = Monitor(Path(folder), DATABASE_URL=url).create_token("admin")
        with psycopg.connect(url) as database:
            database.execute(_FORGET_INSTALLATION)
        return url, token


def copy_sqlite_store(data_dir):
    """Put a migrated store in that folder, unless it has one, and return the admin's token."""
    template, token = _sqlite_template()
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (data_dir / _SQLITE_FILE).exists():
        shutil.copy(template, data_dir)
    return token


@functools.cache
def _sqlite_template():
    folder = Path(tempfile.mkdtemp(prefix="saga-monitor-template-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    token = Monitor(folder, DATA_DIR=folder).create_token("admin")
    # Closing the last connection also moves the write-ahead log into the file.
    with closing(sqlite3.connect(folder / _SQLITE_FILE)) as database, database:
        database.execute(_FORGET_INSTALLATION)
    return folder / _SQLITE_FILE, token

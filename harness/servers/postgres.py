"""A real PostgreSQL server."""

import os
import shutil
import signal
import uuid
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
from psycopg import sql

from harness.servers.ports import HOST
from harness.servers.process import Process
from harness.servers.programs import find_program
from harness.servers.server import Server


class PostgresCluster:
    """A running server, whoever started it. `url` is that of an account that may create databases."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._created: list[str] = []

    def create_database(self, template: str | None = None) -> str:
        """Create a database and return its URL. It is empty, or a copy of the database whose URL is `template`."""
        name = f"saga_{uuid.uuid4().hex[:12]}"
        source = urlsplit(template).path.removeprefix("/") if template else "template1"
        self._execute("CREATE DATABASE {} TEMPLATE {}", name, source)
        self._created.append(name)
        return urlsplit(self.url)._replace(path=f"/{name}").geturl()

    def drop_created_databases(self) -> None:
        while self._created:
            self._execute("DROP DATABASE IF EXISTS {} WITH (FORCE)", self._created.pop())

    def _execute(self, statement: str, *names: str) -> None:
        with psycopg.connect(self.url, autocommit=True) as connection:
            connection.execute(sql.SQL(statement).format(*map(sql.Identifier, names)))


class Postgres(Server, PostgresCluster):
    """Runs a server of its own, as durable as a default install unless `settings` say otherwise."""

    stop_signal = signal.SIGINT  # The "fast" shutdown, which does not wait for clients.

    def __init__(self, settings: Mapping[str, str] | None = None) -> None:
        Server.__init__(self)
        PostgresCluster.__init__(self, f"postgresql://postgres@{HOST}:{self.port}/postgres")
        self._settings = {
            "listen_addresses": HOST,
            "port": str(self.port),
            "unix_socket_directories": "",
            "max_connections": "300",
            **(settings or {}),
        }

    def _prepare(self) -> Process:
        user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
        if user:
            shutil.chown(self.folder, user)
        data = f"-D{self.folder / 'data'}"
        initdb = [program("initdb"), data, "-Upostgres", "-Atrust", "-EUTF8", "--no-locale", "--no-sync"]
        Process(initdb, log=self.log, cwd=self.folder, user=user).run()
        options = [f"--{name}={value}" for name, value in self._settings.items()]
        return Process([program("postgres"), data, *options], log=self.log, cwd=self.folder, user=user)

    def _answers(self) -> bool:
        try:
            psycopg.connect(self.url, connect_timeout=5).close()
        except psycopg.OperationalError:
            return False
        return True

    def kill(self) -> None:
        # Each backend is its own process group, which SIGKILL would miss. SIGQUIT ends them all with no
        # checkpoint, and the next start goes through crash recovery.
        self.process.stop(signal.SIGQUIT)


def program(name: str) -> str:
    """Return the path of one of PostgreSQL's programs, most of which Debian keeps off the PATH."""
    versions = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), reverse=True)
    return find_program(name, *map(str, versions), install="PostgreSQL (Debian: postgresql)")

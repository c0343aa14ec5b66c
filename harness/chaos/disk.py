"""Provides a PostgreSQL whose disk can be filled, with no harm to the machine's."""

import contextlib
import errno
import os
import shutil
import subprocess
from collections.abc import Iterator

import psycopg

from harness.servers import Postgres, Process, find_program, wait_until

_SIZE = "768m"
_NO_SPACE = "No space left on device"


class FillablePostgres(Postgres):
    """A server whose data is on a tmpfs. Where none can be mounted, a file-size limit stands in for a full disk."""

    mounted = False

    def __init__(self, *, mount: bool = True) -> None:
        super().__init__({"max_wal_size": "64MB", "min_wal_size": "32MB", "lc_messages": "C"})
        self._may_mount = mount

    @property
    def method(self) -> str:
        """How the disk is made full, in words for the report."""
        if self.mounted:
            return "a tmpfs of the run's own, filled up"
        return "no tmpfs is mounted, so a file-size limit on the run's PostgreSQL refuses its writes"

    def _prepare(self) -> Process:
        data = self.folder / "data"
        data.mkdir()
        if self._may_mount and shutil.which("mount"):
            mount = ["mount", "-t", "tmpfs", "-o", f"size={_SIZE}", "tmpfs", str(data)]
            self.mounted = not subprocess.run(mount, capture_output=True, check=False).returncode
        shutil.chown(data, self._user)
        return super()._prepare()

    def __exit__(self, *_: object) -> None:
        if hasattr(self, "process"):
            self.kill()
        if self.mounted:
            subprocess.run(["umount", "--lazy", self.folder / "data"], check=True)
        super().__exit__()

    @contextlib.contextmanager
    def full(self) -> Iterator[None]:
        """Keep the disk full during the block, which is entered once a write has failed.

        Afterwards a server that gave up is started again, as systemd would start it.
        """
        with self._ballast() if self.mounted else self._size_limit():
            yield
        self.process.wait_for(lambda: not self.process.running or self._answers(), "PostgreSQL to recover or end")
        if not self.process.running:
            self.start()

    @property
    def _user(self) -> str | int:
        return "nobody" if os.geteuid() == 0 else os.geteuid()

    @contextlib.contextmanager
    def _ballast(self) -> Iterator[None]:
        """Fill the tmpfs with one file, topping it up until PostgreSQL logs that it has run out of space."""
        ballast = self.folder / "data" / "ballast"
        earlier_errors = self.process.output.count(_NO_SPACE)
        if not ballast.parent.is_mount():
            raise RuntimeError(f"{ballast.parent} is no longer a file system of its own")
        with ballast.open("wb", buffering=0) as file:

            def top_up() -> bool:
                try:
                    while file.write(bytes(1 << 20)):
                        pass
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
                return self.process.output.count(_NO_SPACE) > earlier_errors

            wait_until(top_up, "PostgreSQL to run out of space", timeout=180)
        yield
        ballast.unlink()

    @contextlib.contextmanager
    def _size_limit(self) -> Iterator[None]:
        """Forbid the server's processes to write to files, and wait until that ends the server."""
        prlimit = find_program("prlimit", install="util-linux")
        with psycopg.connect(self.url) as connection:
            backends = [pid for (pid,) in connection.execute("SELECT pid FROM pg_stat_activity")]
        for pid in (self.process.pid, *backends):
            # A backend may have ended since.
            subprocess.run([prlimit, f"--pid={pid}", "--fsize=0"], user=self._user, capture_output=True, check=False)
        wait_until(lambda: not self.process.running, "PostgreSQL to fail at writing its log", timeout=180)
        yield

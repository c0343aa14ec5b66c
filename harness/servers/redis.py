"""A real Redis server."""

import redis

from harness.servers.ports import HOST
from harness.servers.process import Process
from harness.servers.programs import find_program
from harness.servers.server import Server


class Redis(Server):
    """Runs a server of its own. `options` go to redis-server.

    It keeps an append-only file, so that queued tasks outlive a `kill`.
    """

    def __init__(self, *options: str) -> None:
        super().__init__()
        self.url = f"redis://{HOST}:{self.port}/0"
        self._options = options

    def _prepare(self) -> Process:
        server = find_program("redis-server", "valkey-server", install="Redis (Debian: redis-server)")
        options = ["--bind", HOST, "--port", str(self.port), "--save", "", "--appendonly", "yes"]
        return Process([server, *options, *self._options], log=self.log, cwd=self.folder)

    def _answers(self) -> bool:
        try:
            with redis.Redis.from_url(self.url) as client:
                return bool(client.ping())
        except redis.AuthenticationError:
            return True
        except redis.RedisError:
            return False

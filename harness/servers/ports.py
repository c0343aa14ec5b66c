"""Loopback ports for servers."""

import os
import secrets
import socket

HOST = "127.0.0.1"
# Below the range of outgoing connections, so that none takes the port of a server while it is down.
_PORTS = range(12000, 32000)
_handed_out: set[int] = set()


def free_port() -> int:
    """Return a port on which nothing listens, and that this process has not returned before."""
    while True:
        port = secrets.choice(_own_ports())
        if port not in _handed_out and _can_bind(port):
            _handed_out.add(port)
            return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _own_ports() -> range:
    """Return this process's share of the ports.

    A port is bound some time after it is chosen, so parallel test workers must not choose from the same ones.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    return _PORTS[worker % workers :: workers]


def _can_bind(port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True

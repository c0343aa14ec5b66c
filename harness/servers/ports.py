"""Loopback ports for servers."""

import secrets
import socket

HOST = "127.0.0.1"
# Below the range of outgoing connections, so that none takes the port of a server while it is down.
_PORTS = range(12000, 32000)
_given: set[int] = set()


def free_port() -> int:
    while True:
        port = secrets.choice(_PORTS)
        if port not in _given and _can_bind(port):
            _given.add(port)
            return port


def _can_bind(port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0

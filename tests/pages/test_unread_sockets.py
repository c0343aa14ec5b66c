"""500 clients that never read, against the real server on loopback."""

import asyncio
import json
import resource
import socket
import threading
import uuid
from contextlib import ExitStack
from itertools import count
from types import SimpleNamespace

import pytest
from websockets.sync.client import connect

from harness.servers import wait_until
from saga_monitor import runtime
from saga_monitor.live.changes import SagaChange
from saga_monitor.live.publisher import publisher
from saga_monitor.services.access import accounts
from saga_monitor.web.live import feeds, page_socket, protocol

pytestmark = [pytest.mark.slow, pytest.mark.django_db(transaction=True)]
CLIENTS = 500
PATIENCE_SECONDS = 60
# More than the kernel's buffers take, once the test has made those small.
PADDING = "x" * 30_000
PATHS = ["/ws/live", "/ws/pages?page=/none"]


@pytest.fixture
def site(app, monkeypatch):
    """The web server in a thread. `change()` gives both kinds of socket a message, and returns a text that is in it."""
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft_limit, 4 * CLIENTS), hard_limit))
    numbers, latest = count(1), [""]
    monkeypatch.setattr(protocol, "_SEND_BUFFER_BYTES", 4096)
    monkeypatch.setattr(page_socket, "status_html", lambda: latest[0])
    monkeypatch.setattr(page_socket, "_STATUS_REFRESH_SECONDS", 0.05)
    monkeypatch.setattr(feeds, "status", feeds.Lane(share=1, burst=60, pause=0))

    def change():
        mark = f"change {next(numbers)}."
        latest[0] = mark + PADDING
        publisher.publish([SagaChange("order", uuid.uuid4().hex, 1, json.dumps(latest[0]).encode())])
        return mark

    token = accounts.create_token("script", "viewer")
    server = runtime._web_server()
    # Only the stall is to drop a client here, however slow the machine is.
    server.config.ws_ping_interval = None
    with runtime.listen("127.0.0.1", 0) as listener, ExitStack() as clients:
        thread = threading.Thread(target=asyncio.run, args=[server.serve([listener])])
        thread.start()
        try:
            wait_until(lambda: server.started, "the server")
            yield SimpleNamespace(
                address=listener.getsockname(),
                config=server.config,
                token=token,
                change=change,
                clients=clients,
                connections=lambda: list(server.server_state.connections),
            )
        finally:
            clients.close()
            server.should_exit = True
            thread.join()


def open_unread(site, path, number=CLIENTS):
    """Open the sockets, and read no more of each than the start of its handshake."""
    request = (
        f"GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {site.token}\r\nUpgrade: websocket\r\n"
        "Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
    )
    clients = [site.clients.enter_context(socket.socket()) for _ in range(number)]
    for client in clients:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.settimeout(PATIENCE_SECONDS)
        client.connect(site.address)
        client.sendall(request.encode())
    assert {client.recv(12) for client in clients} == {b"HTTP/1.1 101"}
    return clients


@pytest.mark.parametrize("path", PATHS)
def test_they_hold_one_message_each_and_a_client_that_reads_gets_every_change(site, path, monkeypatch):
    monkeypatch.setattr(protocol, "STALL_SECONDS", 3600)
    open_unread(site, path)
    unread = site.connections()
    url = "ws://{}:{}".format(*site.address) + path

    with connect(url, additional_headers={"Authorization": f"Bearer {site.token}"}) as reader:
        for _ in range(20):
            mark = site.change()
            while mark not in reader.recv(PATIENCE_SECONDS):
                pass
        (its_connection,) = set(site.connections()) - set(unread)
        if "pages" in path:
            wait_until(lambda: its_connection._has_answered, "the reader's answer to the ping")

    buffered = [connection.transport.get_write_buffer_size() for connection in unread]
    assert len(buffered) == CLIENTS
    assert 0 < min(buffered) <= max(buffered) < 2 * len(PADDING)
    assert not any(connection._has_answered for connection in unread)


@pytest.mark.parametrize("path", PATHS)
def test_each_is_dropped_once_a_message_has_waited_for_the_stated_time(site, path, monkeypatch):
    assert protocol.STALL_SECONDS == 20
    monkeypatch.setattr(protocol, "STALL_SECONDS", 0.1)
    clients = open_unread(site, path)

    site.change()
    wait_until(lambda: not site.connections(), "every connection to be dropped", timeout=PATIENCE_SECONDS)

    for client in clients:
        with pytest.raises(ConnectionResetError):
            read_to_end(client)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("is_sent_much", [False, True])
def test_one_that_does_not_answer_a_ping_is_dropped_whether_or_not_a_message_waits(
    site, path, is_sent_much, monkeypatch
):
    monkeypatch.setattr(protocol, "STALL_SECONDS", 3600)
    site.config.ws_ping_interval = site.config.ws_ping_timeout = 0.2
    open_unread(site, path, 1)
    if is_sent_much:
        site.change()
    wait_until(lambda: not site.connections(), "the connection to be dropped", timeout=PATIENCE_SECONDS)


def read_to_end(client):
    while client.recv(65536):
        pass

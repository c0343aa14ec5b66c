"""Runs a set of roles in this process, until SIGTERM or Ctrl-C."""

import asyncio
import contextlib
import gc
import logging
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module

import click
import uvicorn
from django.conf import settings
from django.db import Error as DatabaseError
from django.db import connection
from django.urls import reverse

from saga_monitor.config.definition_files import read_definition_files
from saga_monitor.config.errors import InputError
from saga_monitor.live.publisher import publisher
from saga_monitor.live.stopping import stop_task
from saga_monitor.services import definitions
from saga_monitor.services.access import accounts
from saga_monitor.services.dead_letters import stored_errors
from saga_monitor.services.definition_changes.apply import apply_files
from saga_monitor.services.definition_changes.folders import FolderReporter
from saga_monitor.store.models.installation import Source
from saga_monitor.workers.folder import FolderLoop
from saga_monitor.workers.loop import Loop
from saga_monitor.workers.roles import loops_for

log = logging.getLogger(__name__)

ALL_ROLES = ("web", "ingest", "work")
# How long the loops get to finish. It is longer than a send to Kafka, so that a clean stop leaves none in doubt.
_STOP_SECONDS = 12
# A server that listens on every interface is opened at its loopback address.
_LOOPBACK_FOR_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def listen(host: str, port: int) -> socket.socket:
    """Open the web server's listening socket, or raise `InputError`."""
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error}. Choose another --host or --port.") from None
    # Connections inherit it. Without it, every answer waits 40 ms for the acknowledgement of its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address_of(listener: socket.socket) -> str:
    """Return the address at which a person opens the monitor, with no slash at its end."""
    if settings.SITE.url:
        return str(settings.SITE.url)
    host, port = listener.getsockname()[:2]
    host = _LOOPBACK_FOR_WILDCARD.get(host, host)
    is_ipv6 = ":" in host
    return f"http://[{host}]:{port}" if is_ipv6 else f"http://{host}:{port}"


def greet(listener: socket.socket) -> None:
    """Print the monitor's address and, while nobody can sign in any other way, a one-time sign-in link."""
    lines = [f"Saga Monitor is at {address_of(listener)}/"]
    if accounts.needs_sign_in_link():
        path = reverse("sign-in-link", args=[accounts.create_sign_in_link()])
        # The address has the site's path prefix already.
        path_in_site = path[path.index("/sign-in/") :]
        lines.insert(0, f"Sign in, once, with {address_of(listener)}{path_in_site}")
    click.echo("\n".join(lines))


def install_definitions(source: Source = Source.UP) -> None:
    """Install the files that `DEFINITIONS` names, if it is set. Only `up` and SIGHUP retire the types that they lack.

    Raises `InputError` where a file is wrong, and the old definitions then stay active.
    """
    monitor = settings.MONITOR
    if monitor.definitions:
        files = read_definition_files(monitor.definitions, monitor.topic_prefix)
        actor = replace(accounts.COMMAND_LINE, name=f"saga-monitor on {socket.gethostname()}")
        apply_files(actor, files, source, prune=source in (Source.UP, Source.SIGHUP))


def run(roles: Collection[str], listener: socket.socket | None = None) -> None:
    """Run these roles until a signal stops them. Call it on the main thread. The `web` role needs a `listener`."""
    stop = threading.Event()
    loops = loops_for(roles, stop)
    monitor = settings.MONITOR
    folder = FolderReporter(monitor.definitions, monitor.topic_prefix) if monitor.definitions else None
    if folder:
        loops.append(FolderLoop(folder, stop))
    group = definitions.store_name()
    stored_errors.mask_once()
    connection.close()
    if listener:
        # Loaded now, the views cost the first visitor nothing, and the collector never walks them.
        import_module("saga_monitor.asgi")
        import_module(settings.ROOT_URLCONF)
    _tune_interpreter()
    try:
        asyncio.run(_serve(listener, stop, loops, group, partial(_reload_definitions, folder)))
    finally:
        stop.set()
        deadline = time.monotonic() + _STOP_SECONDS
        for loop in loops:
            if loop.is_alive():
                loop.join(max(0, deadline - time.monotonic()))


def _tune_interpreter() -> None:
    """Set the garbage collector and the thread switching for a process that handles large batches."""
    # A batch makes many short-lived objects and few cycles, so by default the collector would scan them over and over.
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)
    # A thread that returns from the database or a socket waits this long for a busy one, at every return.
    sys.setswitchinterval(0.001)


async def _serve(
    listener: socket.socket | None, stop: threading.Event, loops: list[Loop], group: str, reload: Callable[[], None]
) -> None:
    """Start the web server or the publisher, then the loops, and wait until a signal comes or that task ends."""
    event_loop = asyncio.get_running_loop()
    stopping = asyncio.Event()
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, lambda *_: event_loop.call_soon_threadsafe(stopping.set))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: threading.Thread(target=reload, daemon=True).start())
    server = None
    if listener:
        # A web process runs the publisher in its application's lifespan.
        server = _web_server()
        task = asyncio.create_task(server.serve([listener]))
    else:
        task = asyncio.create_task(publisher.run(group))
    task.add_done_callback(lambda _: stopping.set())
    # Let the task begin before any loop can publish.
    await asyncio.sleep(0)
    for loop in loops:
        loop.start()
    await stopping.wait()
    stop.set()
    if server:
        server.should_exit = True
        await task
    else:
        await stop_task(task)


def _reload_definitions(folder: FolderReporter | None) -> None:
    """Install the folder again, and have Health show it if that is refused."""
    if folder is None:
        log.warning("SIGHUP changes nothing, since this process has no DEFINITIONS")
        return
    refusal = ""
    try:
        install_definitions(Source.SIGHUP)
    except (InputError, DatabaseError) as error:
        log.error("The definitions were not reloaded, and the old ones stay in force: %s", error)
        refusal = str(error) if isinstance(error, InputError) else "The database did not answer."
    # The folder's loop reports it later, if the database is away now.
    with contextlib.suppress(DatabaseError):
        folder.note_reload(refusal)
    connection.close()


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave the signals alone: `_serve` handles them, for every role alike."""
        yield


def _web_server() -> uvicorn.Server:
    config = uvicorn.Config(
        "saga_monitor.asgi:application",
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        # Compressing the same message once for each socket would cost more than all the rest.
        ws_per_message_deflate=False,
        ws_max_size=64 * 1024,
        ws="saga_monitor.web.live.protocol:SocketProtocol",
        timeout_graceful_shutdown=3,
    )
    return _Server(config)

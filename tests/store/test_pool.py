"""The pool of PostgreSQL connections, which the loops and the pages of one process share. None may be lost or idle."""

import asyncio
import threading
from unittest.mock import Mock

import pytest
from django.db import connection

from saga_monitor.asgi import application
from saga_monitor.services.sagas import listing
from saga_monitor.store.models import AuditEntry
from saga_monitor.web.rendering import downloads, exports
from saga_monitor.web.rendering.downloads import jsonl_download
from saga_monitor.web.views import audit
from saga_monitor.workers import roles
from saga_monitor.workers.loop import Loop
from tests.support.app import InProcessApp
from tests.support.connections import default_database


@pytest.fixture
def cookie(postgres, django_db_blocker, fake_clock):
    """Use a store through the real pool, and give the cookie of a viewer who has signed in."""
    with django_db_blocker.unblock(), default_database(postgres.create_store(), pooled=True):
        app = InProcessApp(fake_clock)
        app.install()
        cookies = app.signed_in("viewer").cookies
        connection.close()
        yield "; ".join(f"{name}={each.value}" for name, each in cookies.items())


@pytest.fixture
def taken(cookie, monkeypatch):
    """The connections that are out of the pool."""
    pool, out = connection.pool, set()
    take, give_back = pool.getconn, pool.putconn

    def getconn():
        out.add(each := take())
        return each

    def putconn(each):
        out.discard(each)
        give_back(each)

    monkeypatch.setattr(pool, "getconn", getconn)
    monkeypatch.setattr(pool, "putconn", putconn)
    return out


def get(url, cookie, on_chunk=lambda: None):
    """Ask the ASGI application for a page as a server does, and return the status."""
    headers = [(b"host", b"localhost"), (b"cookie", cookie.encode())]
    path, _, query = url.partition("?")
    scope = {"type": "http", "method": "GET", "path": path, "query_string": query.encode(), "headers": headers}
    sent = []

    async def send(message):
        sent.append(message)
        if message.get("more_body"):
            on_chunk()

    async def ask():
        received = asyncio.Queue()
        received.put_nowait({"type": "http.request"})
        await application(scope, received.get, send)

    asyncio.run(ask())
    return sent[0]["status"]


def export(monkeypatch, objects):
    monkeypatch.setattr(audit, "export_audit", lambda request, *_: jsonl_download(request, "audit.jsonl", objects()))


def test_every_kind_of_answer_gives_its_connection_back(cookie, taken, monkeypatch):
    monkeypatch.setattr(audit, "action_names", lambda: AuditEntry.objects.count() / 0)
    for path, status in {"/": 200, "/favicon.ico": 404, "/sagas/order/x": 404, "/accounts": 403, "/audit": 500}.items():
        assert (path, get(path, cookie), len(taken)) == (path, status, 0)


def test_a_download_holds_no_connection_while_its_client_reads(cookie, taken, monkeypatch):
    export(monkeypatch, lambda: (AuditEntry.objects.count() for _ in range(2)))
    held = []
    assert get("/audit.jsonl", cookie, lambda: held.append(len(taken))) == 200
    assert held == [0]


def test_no_export_holds_a_connection_between_its_chunks(cookie, taken, fake_clock, monkeypatch):
    InProcessApp(fake_clock).failed_refunds(3)
    connection.close()
    monkeypatch.setattr(downloads, "_LINES_PER_CHUNK", 1)
    monkeypatch.setattr(listing, "_SAGAS_PER_QUERY", 2)
    monkeypatch.setattr(exports, "_ROWS_PER_QUERY", 2)
    for url, lines in {
        "/sagas.csv": 4,
        "/sagas.csv?sort=waiting": 4,
        "/sagas.jsonl?q=o": 3,
        "/dead-letters.csv": 4,
        "/api/v1/dead-letters/export": 3,
    }.items():
        held = []
        assert get(url, cookie, lambda held=held: held.append(len(taken))) == 200
        assert (url, held, len(taken)) == (url, [0] * lines, 0)


def test_a_download_that_fails_midway_gives_its_connection_back(cookie, taken, monkeypatch):
    export(monkeypatch, lambda: (AuditEntry.objects.count() / 0 for _ in range(2)))
    with pytest.raises(ZeroDivisionError):
        get("/audit.jsonl", cookie)
    assert not taken


@pytest.mark.parametrize(("pause_seconds", "held"), [(0.5, 1), (1, 0)])
def test_only_a_quick_loop_keeps_its_connection_while_it_pauses(taken, monkeypatch, pause_seconds, held):
    stop = threading.Event()
    seen = []
    monkeypatch.setattr(stop, "wait", lambda _: (seen.append(len(taken)), stop.set()))
    loop = Loop("test", lambda: AuditEntry.objects.filter(pk=0).exists(), pause_seconds, stop)
    loop.start()
    loop.join()
    assert seen == [held]
    assert not taken


def test_the_loops_of_every_role_leave_half_of_the_pool_to_the_pages(cookie, monkeypatch):
    for client in (
        "roles.Cluster",
        "consumers.Cluster",
        "outbox.Cluster",
        "outbox.RetryProducer",
        "outbox.DeliveryCheck",
    ):
        monkeypatch.setattr(f"saga_monitor.workers.{client}", Mock())
    loops = roles.loops_for({"web", "ingest", "work"}, threading.Event())
    # The ingest loop stands for its writer, which keeps a connection in its place.
    assert 0 < sum(loop.keeps_connection for loop in loops) <= connection.pool.max_size // 2

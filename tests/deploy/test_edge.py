import asyncio
from ipaddress import ip_network

import pytest

from saga_monitor.config.site import Site
from saga_monitor.web.middleware.edge import Edge

PROXIED = Site("https://ops.example", "/sagas", ("localhost", "ops.example"), (ip_network("192.0.2.0/28"),))
ANY_HOST = Site(allowed_hosts=("*",))


def ask(site, path, kind="http", peer="192.0.2.99", host="ops.example", **headers):
    """The scope that reached the application, or else the first message of the refusal."""
    seen = []

    async def application(scope, receive, send):
        seen.append(scope)

    async def send(message):
        seen.append(message)

    pairs = [(name.replace("_", "-").encode(), value.encode()) for name, value in {"host": host, **headers}.items()]
    scope = {
        "type": kind,
        "path": path,
        "raw_path": path.encode(),
        "scheme": "http",
        "client": (peer, 1),
        "headers": pairs,
    }
    asyncio.run(Edge(application, site)(scope, None, send))
    return seen[0]


@pytest.mark.parametrize(
    ("peer", "client", "scheme"),
    [
        ("192.0.2.1", "198.51.100.7", "http"),
        ("::ffff:192.0.2.1", "198.51.100.7", "http"),
        ("192.0.2.99", "192.0.2.99", "https"),
    ],
)
def test_only_a_trusted_proxy_says_who_the_client_is(peer, client, scheme):
    scope = ask(PROXIED, "/sagas/", peer=peer, x_forwarded_for="203.0.113.1, 198.51.100.7", x_forwarded_proto="http")
    assert (scope["client"][0], scope["scheme"]) == (client, scheme)


@pytest.mark.parametrize(("path", "status"), [("/", 302), ("/sagas", 302), ("/sagas2/", 404), ("/api/v1/sagas", 404)])
def test_nothing_is_served_outside_the_prefix(path, status):
    assert ask(PROXIED, path)["status"] == status


@pytest.mark.parametrize("path", ["/metrics", "/sagas/metrics"])
def test_a_probe_needs_neither_the_host_name_nor_the_prefix(path):
    assert ask(PROXIED, path, host="192.0.2.50:8000")["path"] == "/sagas/metrics"


def test_a_page_needs_a_known_host_name():
    assert ask(PROXIED, "/sagas/", host="other.example")["status"] == 400


@pytest.mark.parametrize("host", ["192.0.2.50:8000", "[2001:db8::1]:8000"])
def test_an_address_needs_no_setting(host):
    assert ask(Site(), "/", host=host)["path"] == "/"


@pytest.mark.parametrize(
    ("site", "host", "origin", "opens"),
    [
        (PROXIED, "ops.example", "https://ops.example", True),
        (PROXIED, "localhost:8000", "https://ops.example", True),
        (PROXIED, "ops.example", "http://ops.example", False),
        (PROXIED, "other.example", "https://other.example", False),
        (ANY_HOST, "localhost:8000", "http://localhost:8000", True),
        (ANY_HOST, "localhost:8000", "http://localhost:3000", False),
        (ANY_HOST, "localhost:8000", "https://other.example", False),
        (ANY_HOST, "localhost:8000", "null", False),
        (ANY_HOST, "localhost:8000", "", False),
    ],
)
def test_only_our_own_pages_open_a_socket(site, host, origin, opens):
    answer = ask(site, f"{site.prefix}/ws/live", "websocket", host=host, origin=origin)
    assert answer["type"] == ("websocket" if opens else "websocket.close")


def test_a_script_opens_a_socket_with_no_origin():
    assert ask(PROXIED, "/sagas/ws/live", "websocket")["type"] == "websocket"

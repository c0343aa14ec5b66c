"""The outermost ASGI layer, which checks a request's host and origin, and accounts for the proxy and URL prefix."""

from collections.abc import Awaitable, Callable
from typing import Any, cast

from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from saga_monitor.config.site import Site

Scope = dict[str, Any]
Message = dict[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
Application = Callable[..., Awaitable[None]]

FROM_TRUSTED_PROXY = "saga_monitor.from_trusted_proxy"
"""The key in a scope that says whether the peer is a trusted proxy. A probe's scope does not have it."""

# Load balancers and Prometheus ask a replica directly: by its address, over plain HTTP, knowing no prefix.
_PROBE_PATHS = ("/healthz", "/readyz", "/metrics")
# An IPv4 address takes the last 32 of an IPv6 address's 128 bits.
_IPV4_MAPPED_PREFIX_BITS = 96


class Edge:
    """Refuses requests that are not meant for this site, and applies `X-Forwarded-*` only from a trusted proxy.

    The server must leave those headers alone, so that the scope's client is still the real peer.
    """

    def __init__(self, application: Application, site: Site) -> None:
        self._application = application
        self._behind_proxy = cast(Application, ProxyHeadersMiddleware(application, _trusted_networks(site)))
        self._site = site

    async def __call__(self, scope: Scope, receive: object, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._application(scope, receive, send)
        scope = {**scope, "root_path": self._site.prefix}
        if scope["type"] == "websocket":
            return await self._handle_websocket(scope, receive, send)
        return await self._handle_http(scope, receive, send)

    async def _handle_http(self, scope: Scope, receive: object, send: Send) -> None:
        prefix = self._site.prefix
        if self._site.is_secure:
            scope["scheme"] = "https"
        if probe_path := self._probe_path(scope["path"]):
            _rewrite_as_local(scope, prefix + probe_path)
            return await self._application(scope, receive, send)
        if not self._allows_host(scope):
            return await _respond(send, 400, "Unknown host name: set SAGA_MONITOR_PUBLIC_URL or ALLOWED_HOSTS.")
        if prefix and scope["path"] in ("/", prefix):
            return await _respond(send, 302, "", (b"location", f"{prefix}/".encode()))
        if not self._is_under_prefix(scope):
            return await _respond(send, 404, f"The monitor is under {prefix}/. A proxy must keep that prefix.")
        return await self._pass_on(scope, receive, send)

    async def _handle_websocket(self, scope: Scope, receive: object, send: Send) -> None:
        if self._site.is_secure:
            scope["scheme"] = "wss"
        if not (self._allows_host(scope) and self._allows_origin(scope) and self._is_under_prefix(scope)):
            return await send({"type": "websocket.close"})
        return await self._pass_on(scope, receive, send)

    async def _pass_on(self, scope: Scope, receive: object, send: Send) -> None:
        """Call the application, with the forwarded headers applied if the peer is a trusted proxy."""
        peer_address = scope["client"][0] if scope.get("client") else ""
        is_trusted = self._site.trusts(peer_address)
        scope[FROM_TRUSTED_PROXY] = is_trusted
        application = self._behind_proxy if is_trusted else self._application
        await application(scope, receive, send)

    def _probe_path(self, path: str) -> str | None:
        """Return the probe that a path names, with or without the prefix, or None if it names no probe."""
        if path in _PROBE_PATHS:
            return path
        unprefixed = path.removeprefix(self._site.prefix)
        return unprefixed if unprefixed in _PROBE_PATHS else None

    def _is_under_prefix(self, scope: Scope) -> bool:
        return bool(scope["path"].startswith(f"{self._site.prefix}/"))

    def _allows_host(self, scope: Scope) -> bool:
        return self._site.answers_to(",".join(header_values(scope, "host")))

    def _allows_origin(self, scope: Scope) -> bool:
        """Return whether a socket is opened by one of our own pages, or by a script, which sends no origin.

        A browser sends its cookie with any site's socket, so other sites must be refused. The allowed hosts have no
        say in this: they may be `*`, and they ignore ports.
        """
        host = header_values(scope, "host")[0].lower()
        own_origins = {self._site.origin, f"https://{host}"}
        if not self._site.is_secure:
            own_origins.add(f"http://{host}")
        return all(origin and origin.lower() in own_origins for origin in header_values(scope, "origin"))


def header_values(scope: Scope, name: str) -> list[str]:
    """Return every value of a header, whose name must be given in lower case."""
    encoded_name = name.encode()
    return [value.decode(errors="replace") for header, value in scope["headers"] if header == encoded_name]


def _rewrite_as_local(scope: Scope, path: str) -> None:
    """Make the request one for this path on `localhost`, whichever host it named."""
    scope["path"] = path
    scope["raw_path"] = path.encode()
    other_headers = [(name, value) for name, value in scope["headers"] if name != b"host"]
    scope["headers"] = [(b"host", b"localhost"), *other_headers]


def _trusted_networks(site: Site) -> list[str]:
    """List the trusted proxies' networks, each IPv4 one also in the form that a socket listening on `::` shows."""
    ipv4_mapped = [
        f"::ffff:{network.network_address}/{_IPV4_MAPPED_PREFIX_BITS + network.prefixlen}"
        for network in site.trusted_proxies
        if network.version == 4
    ]
    return [*map(str, site.trusted_proxies), *ipv4_mapped]


async def _respond(send: Send, status: int, text: str, *headers: tuple[bytes, bytes]) -> None:
    content_type = (b"content-type", b"text/plain; charset=utf-8")
    await send({"type": "http.response.start", "status": status, "headers": [content_type, *headers]})
    await send({"type": "http.response.body", "body": text.encode()})

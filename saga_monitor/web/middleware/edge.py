"""The outermost ASGI layer: what a request means once the proxy and the URL prefix are accounted for."""

from collections.abc import Awaitable, Callable
from typing import Any, cast

from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from saga_monitor.config.site import Site

Scope = dict[str, Any]
Send = Callable[[dict[str, Any]], Awaitable[None]]
Application = Callable[..., Awaitable[None]]

# Load balancers and Prometheus ask a replica directly: by its address, over plain HTTP, knowing no prefix.
PROBES = ("/healthz", "/readyz", "/metrics")
FROM_TRUSTED_PROXY = "saga_monitor.from_trusted_proxy"


class Edge:
    """The server must leave `X-Forwarded-*` alone, so that the scope's client is still the real peer."""

    def __init__(self, application: Application, site: Site) -> None:
        self._application = application
        self._forwarded = cast(Application, ProxyHeadersMiddleware(application, _networks(site)))
        self._site = site

    async def __call__(self, scope: Scope, receive: object, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._application(scope, receive, send)
        site = self._site
        scope = {**scope, "root_path": site.prefix}
        if site.is_secure:
            scope["scheme"] = "https" if scope["type"] == "http" else "wss"
        if scope["type"] == "http" and self._make_probe(scope):
            return await self._application(scope, receive, send)
        if scope["type"] == "websocket":
            if not (self._allows_host(scope) and self._allows_origin(scope) and self._is_inside(scope)):
                return await send({"type": "websocket.close"})
        elif not self._allows_host(scope):
            return await _answer(send, 400, "Unknown host name: set SAGA_MONITOR_PUBLIC_URL or ALLOWED_HOSTS.")
        elif scope["path"] in ("/", site.prefix) and site.prefix:
            return await _answer(send, 302, "", (b"location", f"{site.prefix}/".encode()))
        elif not self._is_inside(scope):
            return await _answer(send, 404, f"The monitor is under {site.prefix}/. A proxy must keep that prefix.")
        trusted = scope[FROM_TRUSTED_PROXY] = site.trusts((scope.get("client") or [""])[0])
        return await (self._forwarded if trusted else self._application)(scope, receive, send)

    def _make_probe(self, scope: Scope) -> bool:
        path = scope["path"] if scope["path"] in PROBES else scope["path"].removeprefix(self._site.prefix)
        if path not in PROBES:
            return False
        scope["path"] = self._site.prefix + path
        scope["raw_path"] = scope["path"].encode()
        scope["headers"] = [
            (b"host", b"localhost"),
            *(pair for pair in scope["headers"] if pair[0] != b"host"),
        ]
        return True

    def _is_inside(self, scope: Scope) -> bool:
        return bool(scope["path"].startswith(f"{self._site.prefix}/"))

    def _allows_host(self, scope: Scope) -> bool:
        return self._site.answers_to(",".join(header_values(scope, "host")))

    def _allows_origin(self, scope: Scope) -> bool:
        """A browser sends its cookie with any site's socket, so only our own pages may open one.

        The allowed hosts have no say: they may be `*`, and they ignore ports. A script sends no origin.
        """
        host = header_values(scope, "host")[0].lower()
        own = {self._site.origin, f"https://{host}", *([] if self._site.is_secure else [f"http://{host}"])}
        return all(origin and origin.lower() in own for origin in header_values(scope, "origin"))


def header_values(scope: Scope, name: str) -> list[str]:
    wanted = name.encode()
    return [value.decode(errors="replace") for found, value in scope["headers"] if found == wanted]


def _networks(site: Site) -> list[str]:
    """Each IPv4 network also as a socket on `::` shows it."""
    mapped = [f"::ffff:{n.network_address}/{96 + n.prefixlen}" for n in site.trusted_proxies if n.version == 4]
    return [*map(str, site.trusted_proxies), *mapped]


async def _answer(send: Send, status: int, text: str, *headers: tuple[bytes, bytes]) -> None:
    plain = (b"content-type", b"text/plain; charset=utf-8")
    await send({"type": "http.response.start", "status": status, "headers": [plain, *headers]})
    await send({"type": "http.response.body", "body": text.encode()})

"""Every route."""

from typing import Any

from django.urls import include, path, re_path

from saga_monitor.web import metrics, probes
from saga_monitor.web.api.routes import api_urls
from saga_monitor.web.live_socket import LiveSocket, refuse_socket
from saga_monitor.web.pages.socket import websocket_urlpatterns as page_sockets

urlpatterns = [
    path("healthz", probes.healthz, name="healthz"),
    path("readyz", probes.readyz, name="readyz"),
    path("metrics", metrics.metrics, name="metrics"),
    path("api/v1/", api_urls()),
    path("", include("saga_monitor.web.access.urls")),
    path("", include("saga_monitor.web.pages.urls")),
    path("", include("saga_monitor.web.desk.urls")),
]

# Channels routes with Django's own functions, whose types know only views.
_sockets: dict[str, Any] = {"live": LiveSocket.as_asgi(), "none": refuse_socket}
websocket_urlpatterns: list[Any] = [path("ws/live", _sockets["live"]), *page_sockets, re_path("", _sockets["none"])]

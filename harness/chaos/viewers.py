"""Simulates open sockets and pages. Each behaves as a client should, and connects again when it is cut off."""

import json
import re
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import httpx
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from harness.chaos.background import SILENT_LOGGER, BackgroundLoop
from harness.monitor import Api


class Viewer(BackgroundLoop):
    """A websocket client of one web process."""

    path: str

    def __init__(self, api: Api) -> None:
        super().__init__()
        self._api = api

    @abstractmethod
    def on_message(self, message: dict[str, Any]) -> None: ...

    @abstractmethod
    def shows(self, ended: Mapping[str, str]) -> bool:
        """Tell whether it has caught up with these ended sagas, given with their states."""

    def tick(self) -> None:
        url = f"ws://{self._api.base_url.netloc.decode()}{self.path}"
        headers = {"Authorization": self._api.headers["Authorization"]}
        with (
            suppress(OSError, WebSocketException, httpx.HTTPError),
            # With no pings, a socket stays open through a freeze, and cannot catch up by connecting again.
            connect(url, additional_headers=headers, max_size=None, ping_interval=None, logger=SILENT_LOGGER) as socket,
        ):
            self.on_message({"resync": True})
            while not self.stopping.is_set():
                with suppress(TimeoutError):
                    self.on_message(json.loads(socket.recv(0.5)))
        self.stopping.wait(0.5)


class LiveViewer(Viewer):
    """A client that knows only what `/ws/live` tells it, and reads the API only when it connects or is told to."""

    path = "/ws/live"

    def __init__(self, api: Api) -> None:
        super().__init__(api)
        self.oldest = ""
        """It does not read the API back past this saga."""
        self._states: dict[str, str] = {}

    def on_message(self, message: dict[str, Any]) -> None:
        if message.get("resync"):
            self._states |= states_since(self._api, self.oldest)
        self._states |= {saga["id"]: saga["state"] for saga in message.get("sagas", ())}

    def shows(self, ended: Mapping[str, str]) -> bool:
        return all(self._states.get(saga_id) == state for saga_id, state in ended.items())


class PageViewer(Viewer):
    """A client that watches the list of sagas, through the socket that a browser opens for that page."""

    path = "/ws/pages?page=/sagas"
    _newest = ""

    def on_message(self, message: dict[str, Any]) -> None:
        html = "".join(message.get("regions", {}).values())
        self._newest = max([self._newest, *re.findall(r"pay-\d{7}", html)])

    def shows(self, ended: Mapping[str, str]) -> bool:
        return self._newest >= max(ended, default="")


def states_since(api: Api, oldest: str) -> dict[str, str]:
    """Read from the API the state of each saga whose id is `oldest` or later.

    The list has the newest start first, and ids rise with the start, so a whole page of older ones ends the search.
    """
    states: dict[str, str] = {}
    cursor: dict[str, str] = {}
    while True:
        page = api.read("/sagas", limit=200, **cursor)
        recent = {saga["id"]: saga["state"] for saga in page["items"] if saga["id"] >= oldest}
        states |= recent
        if not recent or not page["next"]:
            return states
        cursor = {"cursor": page["next"]}

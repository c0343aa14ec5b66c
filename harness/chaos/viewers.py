"""Open sockets and pages. Each behaves as a client should, and connects again when it is cut off."""

import json
import re
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import httpx
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from harness.chaos.actors import QUIET, Actor
from harness.monitor import Api


class Viewer(Actor):
    path: str

    def __init__(self, api: Api) -> None:
        super().__init__()
        self._api = api

    @abstractmethod
    def hear(self, message: dict[str, Any]) -> None: ...

    @abstractmethod
    def shows(self, ended: Mapping[str, str]) -> bool:
        """Whether it has caught up with these ended sagas, given with their states."""

    def turn(self) -> None:
        url = f"ws://{self._api.base_url.netloc.decode()}{self.path}"
        headers = {"Authorization": self._api.headers["Authorization"]}
        with (
            suppress(OSError, WebSocketException, httpx.HTTPError),
            # With no pings, a socket stays open through a freeze, and cannot catch up by connecting again.
            connect(url, additional_headers=headers, max_size=None, ping_interval=None, logger=QUIET) as socket,
        ):
            self.hear({"resync": True})
            while not self.stopping.is_set():
                with suppress(TimeoutError):
                    self.hear(json.loads(socket.recv(0.5)))
        self.stopping.wait(0.5)


class LiveViewer(Viewer):
    """Knows only what `/ws/live` tells it, and reads the API only when it connects or is told to."""

    path = "/ws/live"

    def __init__(self, api: Api) -> None:
        super().__init__(api)
        self.oldest = ""
        """It does not read the API back past this saga."""
        self._states: dict[str, str] = {}

    def hear(self, message: dict[str, Any]) -> None:
        if message.get("resync"):
            self._states |= states_since(self._api, self.oldest)
        self._states |= {saga["id"]: saga["state"] for saga in message.get("sagas", ())}

    def shows(self, ended: Mapping[str, str]) -> bool:
        return all(self._states.get(id_) == state for id_, state in ended.items())


class PageViewer(Viewer):
    """The list of sagas, newest first, through the socket that a browser opens for it."""

    path = "/ws/pages?page=/sagas"
    _newest = ""

    def hear(self, message: dict[str, Any]) -> None:
        self._newest = max([self._newest, *re.findall(r"pay-\d{7}", "".join(message.get("regions", {}).values()))])

    def shows(self, ended: Mapping[str, str]) -> bool:
        return self._newest >= max(ended, default="")


def states_since(api: Api, oldest: str) -> dict[str, str]:
    """The list has the newest start first, and ids rise with the start. A whole page of older ones ends the search."""
    states: dict[str, str] = {}
    cursor: dict[str, str] = {}
    while True:
        page = api.read("/sagas", limit=200, **cursor)
        wanted = {saga["id"]: saga["state"] for saga in page["items"] if saga["id"] >= oldest}
        states |= wanted
        if not wanted or not page["next"]:
            return states
        cursor = {"cursor": page["next"]}

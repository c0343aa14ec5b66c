"""Simulates the people who retry dead letters."""

from contextlib import suppress
from http import HTTPStatus

import httpx

from harness.chaos.background import BackgroundLoop
from harness.chaos.scenarios import SAGA_TYPE
from harness.monitor import Api


class Operator(BackgroundLoop):
    """Retries every open letter through the API. Several race each other, and none uses force."""

    def __init__(self, api: Api) -> None:
        super().__init__()
        self._api = api
        self.accepted: dict[str, int] = {}
        """The letter of each action that the API answered with 202."""

    def tick(self) -> None:
        with suppress(httpx.HTTPError):
            for letter in self._api.read("/dead-letters", status="open", type=SAGA_TYPE, limit=50)["items"]:
                response = self._api.post(f"/dead-letters/{letter['id']}/retry", json={})
                if response.status_code == HTTPStatus.ACCEPTED:
                    self.accepted[response.json()["action_id"]] = letter["id"]
                elif response.status_code != HTTPStatus.CONFLICT:
                    break
        self.stopping.wait(0.7)

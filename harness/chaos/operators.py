"""Someone who retries every open letter through the API. Several race each other, and none uses force."""

from contextlib import suppress

import httpx

from harness.chaos.actors import Actor
from harness.chaos.scripts import SAGA_TYPE
from harness.monitor import Api


class Operator(Actor):
    def __init__(self, api: Api) -> None:
        super().__init__()
        self._api = api
        self.accepted: dict[str, int] = {}
        """The letter of each action that the API answered with 202."""

    def turn(self) -> None:
        with suppress(httpx.HTTPError):
            for letter in self._api.read("/dead-letters", status="open", type=SAGA_TYPE, limit=50)["items"]:
                answer = self._api.post(f"/dead-letters/{letter['id']}/retry", json={})
                if answer.status_code == 202:
                    self.accepted[answer.json()["action_id"]] = letter["id"]
                elif answer.status_code != 409:
                    break
        self.stopping.wait(0.7)

"""Simulates the people who retry dead letters and re-send lost commands."""

import time
from contextlib import suppress
from http import HTTPStatus

import httpx

from harness.chaos.background import BackgroundLoop
from harness.chaos.bank import PAYOUT_TYPE
from harness.chaos.scenarios import SAGA_TYPE
from harness.monitor import Api
from saga_monitor.domain.retry_policy import Risk
from saga_monitor.domain.stuck_causes import CauseKind

# A low rate makes a bulk re-send last long enough for faults to hit it.
_BULK_RESEND = {"filter": {"type": PAYOUT_TYPE, "stuck": True}, "rate": 3, "canary": 1}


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


class Resender(BackgroundLoop):
    """Re-sends for all the stuck payouts in bulk, whatever their cause. Several race each other."""

    def __init__(self, api: Api) -> None:
        super().__init__()
        self._api = api
        self.said_read: list[tuple[str, float]] = []
        """The payouts whose command the monitor said was read, each with a time by which it had said so."""
        self.skipped_as_unread = 0
        """How often a preview left out a payout because its command was unread."""

    def tick(self) -> None:
        with suppress(httpx.HTTPError):
            unanswered = self._api.read("/sagas", type=PAYOUT_TYPE, cause=CauseKind.NO_REPLY.value)["items"]
            self.said_read += [(saga["id"], time.time()) for saga in unanswered]
            plan = self._api.post("/bulk-resends/preview", json=_BULK_RESEND).raise_for_status().json()
            self.skipped_as_unread += sum(each["count"] for each in plan["risks"] if each["risk"] == Risk.NOT_CONSUMED)
            if plan["to_send"]:
                self._api.post("/bulk-resends", json={**_BULK_RESEND, "as_of": plan["as_of"]})
        self.stopping.wait(3)

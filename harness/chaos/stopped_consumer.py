"""Stops the bank's consumer, and notes what the monitor says and does about a command that waits for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any, NamedTuple

import httpx

from harness.chaos.bank import PAYOUT_TYPE, Bank
from harness.monitor import Api
from harness.servers import wait_until
from saga_monitor.domain.stuck_causes import CauseKind

# A rebuild, or an outage of Kafka or the store, puts the diagnosis off.
_TIMEOUT_SECONDS = 180
# The right cause, and the one that invites a second copy. Any other says that the monitor cannot tell yet.
_VERDICTS = (CauseKind.CONSUMER_DOWN, CauseKind.NO_REPLY)


class ConsumerStop(NamedTuple):
    """What came of one payout whose command was produced while the consumer was stopped."""

    payout: str
    cause: str
    group: str | None
    resend_status: int
    """The API's answer to a re-send without force."""
    risks: list[str]
    """Those that the answer names."""


@contextmanager
def consumer_stopped(bank: Bank, api: Api) -> Iterator[ConsumerStop]:
    """Keep the consumer stopped during the block, which is entered once a payout is diagnosed and a re-send tried."""

    def diagnosis() -> Any:
        cause = (api.saga(PAYOUT_TYPE, payout) or {}).get("cause")
        return cause if cause and cause["kind"] in _VERDICTS else None

    def resend() -> httpx.Response | None:
        response = api.post("/resends", json={"type": PAYOUT_TYPE, "id": payout})
        return None if response.status_code == HTTPStatus.SERVICE_UNAVAILABLE else response

    with bank.stopped() as payout:
        patience: dict[str, Any] = {"timeout": _TIMEOUT_SECONDS, "interval": 0.5, "ignoring": (httpx.HTTPError,)}
        cause = wait_until(diagnosis, f"the cause of {payout}, whose consumer is stopped", **patience)
        answer = wait_until(resend, f"an answer to a re-send of {payout}", **patience)
        yield ConsumerStop(payout, cause["kind"], cause["group"], answer.status_code, answer.json().get("risks", []))

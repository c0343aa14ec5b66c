"""The query parameters and request bodies that several of the API's modules share."""

from typing import Annotated, Literal

from django.http import HttpRequest
from ninja import Field, Schema
from pydantic import BeforeValidator, ConfigDict, WithJsonSchema

from saga_monitor.domain.blame import FailureKind
from saga_monitor.domain.states import Resolution
from saga_monitor.domain.stuck_causes import CauseKind
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.sagas.filter_parser import filter_of_query
from saga_monitor.services.sagas.queries import SagaFilter

DEFAULT_PAGE_SIZE = 100
MAX_PAGE_SIZE = 500

ExportFormat = Literal["csv", "jsonl"]


class Paging(Schema):
    limit: int = Field(DEFAULT_PAGE_SIZE, ge=1, le=MAX_PAGE_SIZE)
    cursor: str | None = Field(None, description="The `next` of the page before.")


class SagaFilterQuery(Schema):
    """Describes the filters of sagas for `openapi.json`. `services.sagas.filter_parser` reads and checks them."""

    q: str = Field("", description="An id, or the value of a `search` field.")
    match: str = Field("", description="With `prefix`, `q` also finds the ids that begin with it. Default: `exact`.")
    type: str = ""
    state: str = Field("", description="One state, or several with commas between them.")
    outcome: str = Field("", description="How it ended or was resolved: `completed`, `failed` or `unknown`.")
    stuck: str = Field("", description="`true` or `false`.")
    step: str = Field("", description="A step that the saga waits for, or failed at.")
    waiting: str = Field("", description="It is open, and has made no progress for this long, such as `15m`.")
    cause: str = Field("", description=f"Why a saga is stuck: one of {', '.join(CauseKind)}.")
    group: str = Field("", description="With `cause`: the consumer group.")
    topic: str = Field("", description="With `cause`: the topic of the awaited record.")
    partition: str = Field("", description="With `cause`: the partition of the awaited record.")
    finding: str = ""
    failed_step: str = Field("", description="The step that its rollback is put down to.")
    failure_kind: str = Field("", description=f"How that step failed: one of {', '.join(FailureKind)}.")
    error: str = Field("", description="Its failure or a waiting letter has this error, ids and numbers aside.")
    since: str = Field("", description="It started at or after this time.")
    until: str = Field("", description="It started before this time.")
    stuck_since: str = Field("", description="It was stuck at or after this time.")
    stuck_until: str = Field("", description="It was stuck before this time.")
    sort: str = Field("", description="`newest`, `amount` (by currency, then the largest first) or `waiting`.")

    def saga_filter(self, request: HttpRequest) -> SagaFilter:
        """Read the filter from the request itself, which also has each `field.NAME` and any misspelt key."""
        return filter_of_query(active_definitions(), dict(request.GET.lists()))


class RunQuery(Schema):
    run: int | None = Field(
        None, description="Of a type with `reused_ids`: which run of the id. By default, the latest."
    )


class RequestBody(Schema):
    """The base of every request body, which refuses a misspelt field and a value of the wrong type.

    Nothing is coerced, not even `"force": "no"`, because a wrong guess here could send a refund.
    """

    model_config = ConfigDict(extra="forbid", strict=True)


class WithOutcome(RequestBody):
    """The part of a body that says what came of the sagas that it resolves."""

    # Its values are spelt out in `openapi.json`, where a request body has the enum's name already.
    outcome: Annotated[Resolution, WithJsonSchema({"type": "string", "enum": list(Resolution)})] = Field(
        Resolution.UNKNOWN, strict=False, description="`unknown` counts for neither side of the success rate."
    )


class Retry(RequestBody):
    """An unsafe retry needs `force` and a `reason`."""

    force: bool = False
    reason: str = ""


def _digits_to_int(value: object) -> object:
    is_digits = isinstance(value, str) and value.isascii() and value.isdigit()
    return int(str(value)) if is_digits else value


LetterId = Annotated[int, BeforeValidator(_digits_to_int)]


class Selected(RequestBody):
    """The dead letters to act on: give either `ids` or `group`."""

    ids: list[LetterId] | None = Field(None, description="The letters' ids, as numbers or as strings of digits.")
    group: str | None = Field(
        None, description="In place of `ids`: the letters that are not closed of a group, or of several with commas."
    )
    as_of: str | None = Field(
        None, min_length=1, description="What a preview returned. It limits the action to the letters that it counted."
    )

    def selection(self) -> Selection:
        return Selection(self.ids or (), self.group or "", self.as_of or "")

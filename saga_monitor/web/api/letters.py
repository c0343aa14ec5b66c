"""Reading `/dead-letters` and `/dead-letter-groups`."""

from typing import Any, Literal

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.http.response import HttpResponseBase
from ninja import Field, Query, Router, Schema

from saga_monitor.domain.times import iso
from saga_monitor.services.dead_letters.groups import LetterGroup, letter_groups
from saga_monitor.services.dead_letters.history import HistoryEntry, history_of
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import LetterFilter, find_letter, letter_object
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store.paging import BadCursorError, page
from saga_monitor.web.api.previews import PreviewObject, preview_object
from saga_monitor.web.api.schemas import Paging
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.rendering.exports import export_letters

router = Router(tags=["dead letters"])


class SagaName(Schema):
    type: str
    id: str


class LetterObject(Schema):
    id: int
    status: str
    saga: SagaName | None
    step: str | None
    original_topic: str | None
    error: str
    attempts: int = Field(description="How often it was dead-lettered.")
    group: str
    first_at: str
    last_at: str
    send_problem: str | None = Field(description="Why its last retry was not sent.")
    claimed_by: str | None
    snoozed_until: str | None


class HappeningObject(Schema):
    time: str
    what: str = Field(description="`dead_lettered`, or an action of the audit log.")
    actor: str | None
    reason: str | None = Field(description="Or a comment's text.")
    outcome: str | None = Field(description="`retrying`, `recovered`, `failed_again`, `unconfirmed` or `not_sent`.")
    problem: str | None


class LetterDetail(LetterObject):
    history: list[HappeningObject]


class LetterPreview(PreviewObject):
    error: str
    trace: str | None


class LetterList(Schema):
    items: list[LetterObject]
    next: str | None


class GroupObject(Schema):
    id: str
    error: str = Field(description="That of its oldest letter.")
    cause: str = Field(description="What its letters' errors have in common.")
    count: int
    saga_type: str
    step: str | None
    first_at: str
    last_at: str
    trend: Literal["rising", "steady", "falling", "stopped"]
    arrivals: list[int] = Field(description="Of its letters in each five minutes of the last hour, oldest first.")


class GroupList(Schema):
    items: list[GroupObject]
    next: str | None


class LetterQuery(Schema):
    status: str = Field("", description="One, or several with commas between them. `waiting` is any but the closed.")
    type: str = ""
    group: str = ""
    claimed_by: str = ""
    snoozed: bool | None = None
    q: str = Field("", description="A saga's id, or a part of the error.")


@router.get("/dead-letters", response=LetterList, operation_id="list_dead_letters")
def letters(request: HttpRequest, query: Query[LetterQuery], paging: Query[Paging]) -> HttpResponse:
    """Dead letters, the newest first."""
    found = page(LetterFilter(**query.dict()).rows(), paging.limit, paging.cursor)
    return JsonResponse({"items": [letter_object(letter) for letter in found.items], "next": found.next})


@router.get("/dead-letters/export", operation_id="export_dead_letters")
def export(
    request: HttpRequest, query: Query[LetterQuery], format: Literal["csv", "jsonl"] = "jsonl"
) -> HttpResponseBase:
    """All that the filters leave, as JSON Lines or CSV."""
    return export_letters(request, LetterFilter(**query.dict()), format)


@router.get("/dead-letters/{int:id}", response=LetterDetail, operation_id="get_dead_letter")
def letter(request: HttpRequest, id: int) -> HttpResponse:
    found = find_letter(id)
    return JsonResponse(letter_object(found) | {"history": [_happening_object(each) for each in history_of(found)]})


@router.get("/dead-letters/{int:id}/preview", response=LetterPreview, operation_id="preview_retry")
def preview(request: HttpRequest, id: int, reveal: bool = False) -> HttpResponse:
    """The stack trace, and what a retry would send where. `reveal` is for operators, and audited."""
    view = LetterView(active_definitions(), actor_of(request), find_letter(id), reveal=reveal)
    return JsonResponse(preview_object(view.preview()) | {"error": view.error, "trace": view.trace or None})


@router.get("/dead-letter-groups", response=GroupList, operation_id="list_dead_letter_groups")
def groups(request: HttpRequest, paging: Query[Paging], type: str = "") -> HttpResponse:
    """The letters that are not closed, by saga type, step and cause. The largest group is first."""
    cursor = paging.cursor or "0"
    if not (cursor.isascii() and cursor.isdigit() and len(cursor) < 10):
        raise BadCursorError
    found = letter_groups(paging.limit + 1, int(cursor), saga_type=type)
    following = str(int(cursor) + paging.limit) if len(found) > paging.limit else None
    return JsonResponse({"items": [_group_object(group) for group in found[: paging.limit]], "next": following})


def _group_object(group: LetterGroup) -> dict[str, Any]:
    return {
        "id": group.id,
        "error": group.example.error,
        "cause": group.example.cause,
        "count": group.count,
        "saga_type": group.example.saga_type,
        "step": group.example.step or None,
        "first_at": iso(group.first_at),
        "last_at": iso(group.last_at),
        "trend": group.trend,
        "arrivals": group.arrivals,
    }


def _happening_object(happening: HistoryEntry) -> dict[str, Any]:
    action, send = happening.action, happening.send
    return {
        "time": iso(happening.time),
        "what": action.action if action else "dead_lettered",
        "actor": action.actor if action else None,
        "reason": (action.reason or None) if action else None,
        "outcome": happening.outcome or None,
        "problem": (send.problem or None) if send else None,
    }

"""The routes that read dead letters and their groups, and that retry, edit, resolve or reopen one letter."""

import base64

from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from ninja import Field, Query, Router, Schema

from saga_monitor.domain.money import totals_text
from saga_monitor.domain.roles import Role
from saga_monitor.services.dead_letters.edit import Edit, edit_and_retry, preview_edit
from saga_monitor.services.dead_letters.failures import step_error
from saga_monitor.services.dead_letters.groups import letter_groups, shared_errors
from saga_monitor.services.dead_letters.history import history_of
from saga_monitor.services.dead_letters.listing import group_amounts, letter_amounts, list_letters, saga_values_of
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.queries import WAITING, LetterFilter, find_letter
from saga_monitor.services.dead_letters.reopen import reopen_letter
from saga_monitor.services.dead_letters.resolve import resolve_letter
from saga_monitor.services.dead_letters.retry import retry_letter
from saga_monitor.services.dead_letters.warnings import late_answer_warning, resolution_warning
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.store.paging import BadCursorError
from saga_monitor.web.api.idempotency import IDEMPOTENCY_KEY_HEADER, respond_once
from saga_monitor.web.api.inputs import ExportFormat, Paging, RequestBody, Retry, WithOutcome
from saga_monitor.web.auth.identity import actor_of
from saga_monitor.web.rendering.exports import export_letters
from saga_monitor.web.schemas.dead_letters import (
    AcceptedRetry,
    GroupList,
    GroupObject,
    HistoryEntryObject,
    LetterDetail,
    LetterList,
    LetterObject,
    ListedLetter,
    ResolvedLetter,
)
from saga_monitor.web.schemas.previews import EditPreview, LetterPreview

router = Router(tags=["dead letters"])

# No store has a billion groups, and a much longer number would overflow the database's OFFSET.
_MAX_OFFSET_DIGITS = 9


class LetterQuery(Schema):
    status: str = Field(
        "", description="One status, or several with commas between them. `waiting` means any that is not closed."
    )
    type: str = ""
    group: str = ""
    claimed_by: str = ""
    snoozed: bool | None = None
    q: str = Field("", description="A letter's number, the start of a saga's id, or a part of the error.")
    answer: str = Field("", description="`completed`, `compensated` or `failed`, or several with commas between them.")
    sort: str = Field("", description="`newest`, `amount` (by currency, then the largest first) or `waiting`.")


class Bytes(RequestBody):
    base64: str


class EditedRetry(Retry):
    value: str | Bytes | None = Field(None, description="A hidden field that is left as shown keeps its real value.")
    topic: str = Field("", description="Another of the definition's topics.")
    preview: bool = Field(False, description="Answer with the diff, and send nothing.")

    def edit(self) -> Edit:
        if not isinstance(self.value, Bytes):
            return Edit(self.value, self.topic)
        try:
            return Edit(base64.b64decode(self.value.base64, validate=True), self.topic)
        except ValueError:
            raise InvalidError("value: is not valid base64.") from None


class LetterResolution(WithOutcome):
    reason: str
    close_saga: bool = False


class LetterReopening(RequestBody):
    reason: str


@router.get("/dead-letters", response=LetterList, operation_id="list_dead_letters")
def list_dead_letters(request: HttpRequest, query: Query[LetterQuery], paging: Query[Paging]) -> LetterList:
    """List dead letters, by default the newest first."""
    definitions = active_definitions()
    letter_filter = LetterFilter(**query.dict())
    letters = list_letters(letter_filter, paging.limit, paging.cursor)
    return LetterList(
        items=ListedLetter.from_letters(definitions, letters.items),
        next=letters.next,
        amounts=totals_text(letter_amounts(definitions, letter_filter, None if paging.cursor else letters)),
    )


@router.get("/dead-letters/export", operation_id="export_dead_letters")
def export_dead_letters(
    request: HttpRequest, query: Query[LetterQuery], format: ExportFormat = "jsonl"
) -> HttpResponseBase:
    """Download every dead letter that matches the filters, as JSON Lines or CSV."""
    return export_letters(request, LetterFilter(**query.dict()), format)


@router.get("/dead-letters/{int:id}", response=LetterDetail, operation_id="get_dead_letter")
def get_dead_letter(request: HttpRequest, id: int) -> LetterDetail:
    """Show one dead letter with its history."""
    letter = find_letter(id)
    definitions = active_definitions()
    return LetterDetail.from_values(
        letter,
        saga_values_of(definitions, [letter])[letter.pk],
        history=[HistoryEntryObject.from_entry(entry) for entry in history_of(definitions, letter)],
        step_error=step_error(definitions, letter) or None,
        warning=late_answer_warning(letter) or None,
    )


@router.get("/dead-letters/{int:id}/preview", response=LetterPreview, operation_id="preview_retry")
def preview_retry(request: HttpRequest, id: int, reveal: bool = False) -> LetterPreview:
    """Show the stack trace, and what a retry would send where. `reveal` is for operators, and is audited."""
    view = LetterView(active_definitions(), actor_of(request), find_letter(id), reveal=reveal)
    return LetterPreview.from_preview(view.preview(), error=view.error, trace=view.trace or None)


@router.get("/dead-letter-groups", response=GroupList, operation_id="list_dead_letter_groups")
def list_dead_letter_groups(request: HttpRequest, paging: Query[Paging], type: str = "") -> GroupList:
    """Group the letters that are not closed by saga type, step and cause. The largest group is first."""
    offset = _parse_offset(paging.cursor or "0")
    groups = letter_groups(paging.limit + 1, offset, saga_type=type)
    shared = shared_errors()
    definitions = active_definitions()
    has_more = len(groups) > paging.limit
    return GroupList(
        items=[
            GroupObject.from_group(group, shared.get(group.id), group_amounts(definitions, {group.id: group.count}))
            for group in groups[: paging.limit]
        ],
        next=str(offset + paging.limit) if has_more else None,
        amounts=totals_text(letter_amounts(definitions, LetterFilter(WAITING, type))),
    )


def _parse_offset(cursor: str) -> int:
    if not (cursor.isascii() and cursor.isdigit() and len(cursor) <= _MAX_OFFSET_DIGITS):
        raise BadCursorError
    return int(cursor)


@router.post(
    "/dead-letters/{int:id}/retry",
    response={202: AcceptedRetry},
    operation_id="retry_dead_letter",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def retry_dead_letter(request: HttpRequest, id: int, body: Retry = Retry()) -> HttpResponse:  # noqa: B008
    """Send the original record again. An unsafe retry needs `force` and a `reason`."""

    def retry() -> AcceptedRetry:
        audit_entry = retry_letter(actor_of(request), id, force=body.force, reason=body.reason)
        return AcceptedRetry.from_letter(find_letter(id), action_id=str(audit_entry.uid))

    return respond_once(request, retry, status=202)


@router.post(
    "/dead-letters/{int:id}/edit",
    response={200: EditPreview, 202: AcceptedRetry},
    operation_id="edit_and_retry_dead_letter",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def edit_and_retry_dead_letter(request: HttpRequest, id: int, body: EditedRetry) -> EditPreview | HttpResponse:
    """Retry with another value, or to another topic. It needs an admin and a `reason`. The original is kept."""
    actor = actor_of(request)
    actor.require(Role.ADMIN)
    view = LetterView(active_definitions(), actor, find_letter(id))
    if body.preview:
        preview, diff = preview_edit(actor, view, body.edit())
        return EditPreview.from_preview(preview, diff=diff)

    def retry() -> AcceptedRetry:
        audit_entry = edit_and_retry(actor, view, body.edit(), body.reason, force=body.force)
        return AcceptedRetry.from_letter(find_letter(id), action_id=str(audit_entry.uid))

    return respond_once(request, retry, status=202)


@router.post(
    "/dead-letters/{int:id}/resolve",
    response=ResolvedLetter,
    operation_id="resolve_dead_letter",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def resolve_dead_letter(request: HttpRequest, id: int, body: LetterResolution) -> HttpResponse:
    """Close a letter by hand, and its saga too with `close_saga`."""

    def resolve() -> ResolvedLetter:
        resolve_letter(actor_of(request), id, body.reason, close_saga=body.close_saga, outcome=body.outcome)
        warning = resolution_warning(active_definitions(), [id])
        return ResolvedLetter.from_letter(find_letter(id), warning=warning or None)

    return respond_once(request, resolve)


@router.post(
    "/dead-letters/{int:id}/reopen",
    response=LetterObject,
    operation_id="reopen_dead_letter",
    openapi_extra=IDEMPOTENCY_KEY_HEADER,
)
def reopen_dead_letter(request: HttpRequest, id: int, body: LetterReopening) -> HttpResponse:
    """Undo a letter's resolution. A saga that was resolved with it stays so until it is reopened itself."""

    def reopen() -> LetterObject:
        reopen_letter(actor_of(request), id, body.reason)
        return LetterObject.from_letter(find_letter(id))

    return respond_once(request, reopen)

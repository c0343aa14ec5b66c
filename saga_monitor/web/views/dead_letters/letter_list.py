"""The list of dead letters, with their groups and the bulk retries."""

from typing import Any

from django.http import HttpRequest
from django.http.response import HttpResponseBase
from django.utils.safestring import SafeString

from saga_monitor.domain.letters import STATUSES
from saga_monitor.services.dead_letters.groups import SLOTS, LetterGroup, letter_groups
from saga_monitor.services.dead_letters.queries import WAITING, LetterFilter
from saga_monitor.services.dead_letters.retry import holding_bulks
from saga_monitor.services.definitions import active_definitions
from saga_monitor.store import clock
from saga_monitor.store.models import BulkRetry
from saga_monitor.store.models.bulk_retries import PAUSED, RUNNING
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.store.paging import page
from saga_monitor.web.live.page import PageRequest, live_page, on, page_request_of, refusing
from saga_monitor.web.rendering.exports import export_letters

_PAGE, _GROUPS, _ALL_GROUPS, _BULKS = 30, 6, 200, 2
_SNOOZED, _ALL = "snoozed", "all"


@live_page("letters/list.html", on("letters", "bulks"))
def letters(page_request: PageRequest) -> dict[str, Any]:
    found = page(_filter_of(page_request).rows(), _PAGE, page_request.get("cursor"))
    held = holding_bulks([letter.pk for letter in found.items])
    most = _ALL_GROUPS if page_request.get("groups") == _ALL else _GROUPS
    groups = letter_groups(most + 1, saga_type=page_request.get("type"), group=page_request.get("group"))
    active = BulkRetry.objects.filter(status__in=(RUNNING, PAUSED))
    now = clock.now()
    return {
        "page": found,
        "rows": [(letter, held.get(letter.pk), (letter.snoozed_until or 0) > now) for letter in found.items],
        "groups": [(group, _trend_chart(group)) for group in groups[:most]],
        "more_groups": len(groups) > most,
        "bulks": sorted({*active, *BulkRetry.objects.order_by("-id")[:_BULKS]}, key=lambda bulk: -bulk.pk),
        "snoozed": LetterFilter(WAITING, snoozed=True).rows().count(),
        "statuses": (*STATUSES, _SNOOZED, _ALL),
        "types": (*active_definitions().known, NO_SAGA_TYPE),
        "narrowed": any(map(page_request.get, ("status", "type", "group", "q", "claimed_by"))),
    }


@refusing
def export(request: HttpRequest, kind: str) -> HttpResponseBase:
    return export_letters(request, _filter_of(page_request_of(request)), kind)


def _filter_of(page_request: PageRequest) -> LetterFilter:
    """With no status the list has what waits. Snoozed letters are left out of it, unless it is narrowed to them."""
    status, group, claimed_by, q = map(page_request.get, ("status", "group", "claimed_by", "q"))
    snoozed = True if status == _SNOOZED else None if status or group or claimed_by or q else False
    status = {"": WAITING, _SNOOZED: WAITING, _ALL: ""}.get(status, status)
    return LetterFilter(status, page_request.get("type"), group, claimed_by, snoozed, q.strip())


def _trend_chart(group: LetterGroup) -> SafeString:
    peak = max(*group.arrivals, 1)
    bars = "".join(
        f"M{at}.1 20h.8v-{max(20 * count // peak, 2)}h-.8z" for at, count in enumerate(group.arrivals) if count
    )
    return SafeString(
        f'<svg class="arrivals" viewBox="0 0 {SLOTS} 20" preserveAspectRatio="none" role="img">'
        f'<title>{sum(group.arrivals):,} came in the last hour</title><path d="{bars}"/></svg>'
    )

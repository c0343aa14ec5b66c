"""Measures the rate at which a bulk action really sends, and names what keeps it below the rate that was asked for."""

from typing import NamedTuple

from django.db.models import QuerySet

from saga_monitor.domain.states import BulkItemState, BulkStatus, OutboxState
from saga_monitor.domain.times import SECOND, Micros, describe_span
from saga_monitor.services.bulk_actions.outcomes import ITEM_KINDS
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.store import clock
from saga_monitor.store.models import BulkItem, BulkRetry, OutboxMessage

# The rate is that of this long, or of the time for `_FEWEST_SENDS` where that is longer.
_WINDOW = 10 * SECOND
_FEWEST_SENDS = 10
# Sends go out in batches, so less than this share of the window tells nothing.
_SHORTEST_SHARE = 0.3
# Twice what may be queued, so that sent ones are among them.
_MAX_ITEMS = 4000
# From this share of the rate on, a shortfall may be mere batching.
_ON_PACE = 0.8
# Messages are queued 2 s before their turn, so a watermark that is younger than this holds none up.
_HARMLESS_LAG = 2 * SECOND
# A message that has been queued this long has certainly missed its turn.
_OVERDUE = 5 * SECOND


class Pace(NamedTuple):
    """Says how fast a bulk action is going."""

    rate: float | None = None
    """Sends a second, lately. None unless it is running past its canary with more to send, and has for some seconds."""
    held_back_by: str = ""
    """A sentence, where that is well below the rate that was asked for."""


def pace_of(definitions: ActiveDefinitions, bulk: BulkRetry) -> Pace:
    """Measure a bulk action by the times of its latest sends."""
    if bulk.status != BulkStatus.RUNNING or bulk.canaries_left:
        return Pace()
    queued = OutboxMessage.objects.filter(state=OutboxState.QUEUED, bulk=bulk)
    oldest = queued.defer("key", "value", "headers").order_by("id").first()
    if oldest is None and not bulk.waiting:
        return Pace()
    now = clock.now()
    rate = _recent_rate(bulk, now)
    is_stalled = bool(bulk.note) or (oldest is not None and now - oldest.requested_at > _OVERDUE)
    if rate == 0 and not is_stalled:
        # It has only just begun, or been resumed.
        return Pace()
    if rate is None or rate >= _ON_PACE * bulk.rate:
        return Pace(rate)
    return Pace(rate, bulk.note or _cause(definitions, bulk, oldest, now))


def _recent_rate(bulk: BulkRetry, now: Micros) -> float | None:
    """Return the sends a second since the window's first, or None where that was too short a time ago."""
    window = max(_WINDOW, round(_FEWEST_SENDS / bulk.rate * SECOND))
    latest = _items_past_their_turn(bulk).order_by("-id").values_list("send__state", "send__finished_at")[:_MAX_ITEMS]
    times = sorted(time for state, time in latest if state == OutboxState.SENT and time and time >= bulk.began_at)
    # The wait for the canaries' answers says nothing about the rest.
    recent = [time for time in times[bulk.canary :] if time > now - window]
    if not recent:
        return 0.0
    span = now - recent[0]
    if span < min(window, _MAX_ITEMS / 2 / bulk.rate * SECOND) * _SHORTEST_SHARE:
        return None
    return round(sum(time > recent[0] for time in recent) * SECOND / span, 3)


def _items_past_their_turn(bulk: BulkRetry) -> QuerySet[BulkItem]:
    next_id = bulk.items.filter(state=BulkItemState.WAITING).order_by("id").values_list("id", flat=True).first()
    return bulk.items.all() if next_id is None else bulk.items.filter(id__lt=next_id)


def _cause(definitions: ActiveDefinitions, bulk: BulkRetry, oldest: OutboxMessage | None, now: Micros) -> str:
    """Say what the oldest queued message waits for."""
    if oldest and oldest.problem:
        return f"Kafka does not take records for {oldest.topic}: {oldest.problem}"
    if oldest and oldest.awaits_offsets:
        return "It waits for the consumer groups' offsets, to see whether earlier copies of its records were read."
    if oldest and (lag := _lag_of(definitions, bulk, oldest, now)) > _HARMLESS_LAG:
        behind = f"{describe_span(lag)} behind" if lag < now else "not read yet, or being rebuilt"
        return f"Nothing is sent until its saga's topics are read, and they are {behind}. See Health."
    return (
        f"The monitor itself is the limit: it checks each {bulk.words.sends} twice and stores each send, "
        "and its work process or its database has no time to spare, or is not running."
    )


def _lag_of(definitions: ActiveDefinitions, bulk: BulkRetry, message: OutboxMessage, now: Micros) -> Micros:
    item = bulk.items.filter(state=BulkItemState.IN_FLIGHT, send=message)
    saga_type = item.annotate(saga_type=ITEM_KINDS[bulk.kind].saga_type).values_list("saga_type", flat=True).first()
    watermarks = Watermarks(definitions)
    if saga_type and saga_type in definitions.followed:
        return now - watermarks.of_type(saga_type)
    return now - watermarks.of_topics(definitions.catalog.letter_topics)

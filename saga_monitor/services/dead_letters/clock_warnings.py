"""Says, for a saga's page and the API, where a producer's late clock bears on its stuck flag or on a send."""

from django.db.models import Min

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.retry_policy import SendOutcome
from saga_monitor.domain.times import describe_span
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.dead_letters.resolve import sends_in_kafka
from saga_monitor.services.dead_letters.warnings import has_sends
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.late_timestamps import NOTABLE_LATENESS
from saga_monitor.services.sagas.queries import definition_of, judge_stored
from saga_monitor.store import clock, trouble_rows
from saga_monitor.store.models import Saga, StoredRecord
from saga_monitor.store.models.records import CLUSTER
from saga_monitor.store.models.troubles import TroubleKind

_FLAG_IN_DOUBT = (
    "This saga may be flagged only because a producer's clock runs behind: records reach its topics well after their "
    "timestamps, and it has not had all its time since the monitor read it."
)
_SEND_IN_DOUBT = (
    "A send may be unconfirmed only because a producer's clock runs behind: a record that was read after it is stamped "
    "before it. Look for the answer earlier in the timeline before you send again."
)


def clock_warnings(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict | None = None) -> list[str]:
    """Word what the monitor has allowed for, and what it cannot know. `verdict` spares judging the saga again."""
    verdict = verdict or judge_stored(definitions, saga)[2]
    warnings = []
    if verdict and verdict.deadline is not None:
        lateness = verdict.waits_from - verdict.progress_at
        if lateness > NOTABLE_LATENESS:
            warnings.append(
                f"Its last progress reached Kafka at least {describe_span(lateness)} later than its timestamps say, as "
                "when a producer's clock runs behind. Its timeout is counted from that arrival."
            )
        if saga.stuck and _is_flag_in_doubt(definition_of(definitions, saga), saga, verdict):
            warnings.append(_FLAG_IN_DOUBT)
    if _is_send_in_doubt(definitions, saga):
        warnings.append(_SEND_IN_DOUBT)
    return warnings


def _is_flag_in_doubt(definition: Definition, saga: Saga, verdict: Verdict) -> bool:
    """Whether its topics get late records, and it would not be stuck if its records had come only as they were read."""
    now = clock.now()
    late_topics = {each.subject for each in trouble_rows.current(now) if each.kind == TroubleKind.LATE_TIMESTAMPS}
    if not verdict.arrivals and late_topics.isdisjoint(definition.topics):
        return False
    surely_stuck_at = saga.moved_at + verdict.shape.timeout
    if definition.deadline is not None:
        first_read_at = StoredRecord.objects.filter(saga_id=saga.pk).aggregate(first=Min("stored_at"))["first"]
        surely_stuck_at = min(surely_stuck_at, (first_read_at or 0) + definition.deadline)
    return surely_stuck_at > max(now, (verdict.deadline or 0) + NOTABLE_LATENESS)


def _is_send_in_doubt(definitions: ActiveDefinitions, saga: Saga) -> bool:
    """Whether a record that is stamped before an unconfirmed send was stored after it."""
    sends = sends_in_kafka(definitions, saga_ids=[saga.pk]) if has_sends(saga) else []
    records = StoredRecord.objects.filter(saga_id=saga.pk, stream__source=CLUSTER)
    return any(
        records.filter(time__lt=message.requested_at, stored_at__gt=message.claimed_at).exists()
        for message, outcome in sends
        if outcome == SendOutcome.UNCONFIRMED and message.claimed_at is not None
    )

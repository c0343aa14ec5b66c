"""Says, for a saga's page and the API, where a producer's late clock bears on its state, its flag or a send."""

from django.db.models import Min

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.item_signals import signals_of_items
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

_ANSWERS = (("started", "completed"), ("started", "failed"), ("compensating", "compensated"))

_FLAG_IN_DOUBT = (
    "This saga may be flagged only because a producer's clock runs behind: records reach its topics well after their "
    "timestamps, and it has not had all its time since the monitor read it."
)
_ORDER_IN_DOUBT = (
    "A producer's clock may run behind, so this saga's records may stand in the wrong order. Its state, findings and "
    "durations go by that order: check with the services before you act on them."
)
_SEND_IN_DOUBT = (
    "A send may be unconfirmed only because a producer's clock runs behind: a record that was read after it is stamped "
    "before it. Look for the answer earlier in the timeline before you send again."
)


def clock_warnings(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict | None = None) -> list[str]:
    """Word what the monitor has allowed for, and what it cannot know. `verdict` spares judging the saga again."""
    verdict = verdict or judge_stored(definitions, saga)[2]
    warnings = _warnings_on_verdict(definition_of(definitions, saga), saga, verdict) if verdict else []
    if _is_send_in_doubt(definitions, saga):
        warnings.append(_SEND_IN_DOUBT)
    return warnings


def _warnings_on_verdict(definition: Definition, saga: Saga, verdict: Verdict) -> list[str]:
    """Word the doubts about a saga's timeout, flag and order. One that has ended cleanly calls for none."""
    is_open = verdict.deadline is not None
    if not (is_open or verdict.findings or saga.dead_letters):
        return []
    gets_late_records = _gets_late_records(definition)
    warnings = []
    lateness = verdict.waits_from - verdict.progress_at
    if is_open and lateness > NOTABLE_LATENESS:
        warnings.append(
            f"Its last progress reached Kafka at least {describe_span(lateness)} later than its timestamps say, as "
            "when a producer's clock runs behind. Its timeout is counted from that arrival."
        )
    may_have_late_record = bool(verdict.arrivals) or gets_late_records
    if is_open and saga.stuck and may_have_late_record and _is_flag_in_doubt(definition, saga, verdict):
        warnings.append(_FLAG_IN_DOUBT)
    if gets_late_records or _shows_late_clock(definition, verdict):
        warnings.append(_ORDER_IN_DOUBT)
    return warnings


def _gets_late_records(definition: Definition) -> bool:
    troubles = trouble_rows.current(clock.now())
    return any(each.kind == TroubleKind.LATE_TIMESTAMPS and each.subject in definition.topics for each in troubles)


def _shows_late_clock(definition: Definition, verdict: Verdict) -> bool:
    """Whether one of its records came well after its timestamp, or an answer is stamped well before its command."""
    if any(arrival.after - time > NOTABLE_LATENESS for time, arrival in verdict.arrivals.items()):
        return True
    items = (
        own for step in definition.steps.values() for own in signals_of_items(definition, verdict.signals, step, ())
    )
    return any(
        own[command].first - own[answer].last > NOTABLE_LATENESS
        for own in items
        for command, answer in _ANSWERS
        if command in own and answer in own
    )


def _is_flag_in_doubt(definition: Definition, saga: Saga, verdict: Verdict) -> bool:
    """Whether it would not be stuck if its records had come only as they were read."""
    surely_stuck_at = saga.moved_at + verdict.shape.timeout
    if definition.deadline is not None:
        first_read_at = StoredRecord.objects.filter(saga_id=saga.pk).aggregate(first=Min("stored_at"))["first"]
        surely_stuck_at = min(surely_stuck_at, (first_read_at or 0) + definition.deadline)
    return surely_stuck_at > max(clock.now(), (verdict.deadline or 0) + NOTABLE_LATENESS)


def _is_send_in_doubt(definitions: ActiveDefinitions, saga: Saga) -> bool:
    """Whether a record that is stamped before an unconfirmed send was stored after it."""
    sends = sends_in_kafka(definitions, saga_ids=[saga.pk]) if has_sends(saga) else []
    records = StoredRecord.objects.filter(saga_id=saga.pk, stream__source=CLUSTER)
    return any(
        records.filter(time__lt=message.requested_at, stored_at__gt=message.claimed_at).exists()
        for message, outcome in sends
        if outcome == SendOutcome.UNCONFIRMED and message.claimed_at is not None
    )

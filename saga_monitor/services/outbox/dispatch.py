"""Carries out the outbox. "Sending" is stored before the send, so a crash leaves a doubt and never a repeat."""

from collections.abc import Sequence

from django.conf import settings
from django.db.models import F, Q

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_safety import RISKS
from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.kafka.cluster import Cluster, TopicState
from saga_monitor.kafka.producer import Delivered, DeliveryReport, OutgoingRecord, Refused, RetryProducer
from saga_monitor.services.dead_letters.resend import resend_obstacle
from saga_monitor.services.dead_letters.retry import address, standing_risks
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox import delivery
from saga_monitor.services.outbox.retry_content import outgoing_of, retry_records
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, lock_messages
from saga_monitor.services.unit_of_work.letter_transitions import set_mark
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import clock, sql
from saga_monitor.store.models import OutboxMessage
from saga_monitor.store.models.bulk_retries import RUNNING
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.store.models.outbox import QUEUED, SENDING, UNKNOWN
from saga_monitor.store.transactions import liveness_lock

CLAIM_LIFE = 4 * SECOND
"""A record is handed to the producer within this time of its claim, or not at all."""

SLOT_LIFE = 2 * SECOND
"""A bulk's send that misses its slot by this much waits for a new one, so that a stall is not followed by a burst."""

_ROUND = 250
_ADDRESS = ("id", "topic", "partition", "key", "value", "headers")
_PATIENCE = MINUTE
_NEXT_LOOK = 2 * SECOND


class OutboxDispatcher:
    def __init__(self, cluster: Cluster, producer: RetryProducer) -> None:
        self._cluster = cluster
        self._producer = producer
        self._started_at = clock.now()

    def dispatch_due(self, definitions: ActiveDefinitions) -> bool:
        """One round. Says whether more is waiting."""
        if not sql.exists(OutboxMessage, "state = ?", QUEUED):
            return False
        due = self._due(definitions)
        if not due:
            return False
        fresh = retry_records(definitions, [send.letter for send in due if send.letter and not send.as_given])
        for send in due:
            if send.letter_id and send.letter_id in fresh:
                address(send, fresh[send.letter_id])
        destinations = self._cluster.describe({send.topic for send in due})
        with liveness_lock() as sender:
            claimed_at, claimed = self._claim(due, destinations, sender)
            for topic in {send.topic for send in claimed}:
                self._producer.expect(topic, (destinations[topic].kafka_id, len(destinations[topic].ends)))
            if claimed:
                records = {send.pk: _marked(send) for send in claimed}
                _record(claimed, self._producer.send(records, lambda: clock.now() < claimed_at + CLAIM_LIFE))
        return len(due) == _ROUND

    def _due(self, definitions: ActiveDefinitions) -> list[OutboxMessage]:
        """Those whose topics are read up to their request, and up to lately: the answer may be there already."""
        watermarks, now = Watermarks(definitions), clock.now()
        lately = max(self._started_at, now - settings.MONITOR.max_lag)
        by_type = {name: watermarks.of_type(name) for name in definitions.followed}
        by_type[NO_SAGA_TYPE] = watermarks.of_topics(
            source.topic for definition in definitions.followed.values() for source in definition.dead_letters
        )
        read = Q(letter__isnull=True, saga__isnull=True, not_before__lte=now)
        for name, watermark in by_type.items():
            if watermark >= lately:
                read |= (Q(letter__saga_type=name) | Q(saga__type=name)) & Q(not_before__lte=watermark)
        in_turn = Q(bulk__isnull=True) | Q(bulk__status=RUNNING, slot_at__range=(now - SLOT_LIFE, now))
        due = OutboxMessage.objects.filter(Q(letter__status__in=CLOSED_STATUSES) | (read & in_turn), state=QUEUED)
        return list(due.select_related("letter", "action").order_by("id")[:_ROUND])

    def _claim(
        self, due: Sequence[OutboxMessage], destinations: dict[str, TopicState], sender: int
    ) -> tuple[Micros, list[OutboxMessage]]:
        with unit_of_work() as uow:
            letters = lock_messages(uow, due)
            # Under the locks, so another sender has either finished claiming these or not begun.
            still = OutboxMessage.objects.filter(id__in=[send.pk for send in due], state=QUEUED).values_list(
                "id", "tries"
            )
            unchanged, claimed_at = set(still), clock.now()
            claimed = [
                send
                for send in due
                if (send.pk, send.tries) in unchanged
                and _may_go(uow, letters.get(send.pk), send, destinations[send.topic])
            ]
            for send in claimed:
                if send.partition is not None and send.partition >= len(destinations[send.topic].ends):
                    send.partition = None
                send.sender = sender
                if locked := letters.get(send.pk):
                    set_mark(locked.letter, "retrying", uow.now)
            sql.update(
                OutboxMessage, _ADDRESS, [tuple(getattr(send, column) for column in _ADDRESS) for send in claimed]
            )
            for topic, destination in destinations.items():
                OutboxMessage.objects.filter(id__in=[send.pk for send in claimed if send.topic == topic]).update(
                    state=SENDING,
                    sender=sender,
                    claimed_at=claimed_at,
                    absent_at=None,
                    problem="",
                    tries=F("tries") + 1,
                    ends_before={"topic_id": destination.kafka_id, "ends": destination.ends},
                )
        return claimed_at, claimed


def _may_go(uow: UnitOfWork, locked: LoadedLetter | None, send: OutboxMessage, destination: TopicState) -> bool:
    """Otherwise the send is ended, or put off."""
    letter = locked.letter if locked else None
    if obstacle := _obstacle(uow, locked, send):
        delivery.cancelled(uow, letter, send, f"Not sent: {obstacle}")
        return False
    if not destination.ends and not (destination.problem and _may_pass(destination, uow.now - send.requested_at)):
        problem = destination.problem or f"The topic {send.topic} does not exist, and the monitor never creates one."
        delivery.failed(uow, letter, send, f"Not sent. {problem}")
        return False
    if letter:
        letter.send_problem = destination.problem
    if destination.problem:
        send.not_before, send.problem = uow.now + _NEXT_LOOK, destination.problem
        send.save(update_fields=["not_before", "problem"])
    return not destination.problem


def _obstacle(uow: UnitOfWork, locked: LoadedLetter | None, send: OutboxMessage) -> str:
    if send.saga_id:
        return resend_obstacle(uow.sagas.get(send.saga_id), send.step, undoing=send.undoing)
    if locked is None:
        return ""
    if locked.letter.status in CLOSED_STATUSES:
        return f"the letter was {locked.letter.status} while it waited."
    new_risks = [RISKS[risk] for risk in standing_risks(locked) if risk not in send.accepted_risks]
    return f"the retry became unsafe while it waited. {' '.join(new_risks)}" if new_risks else ""


def _may_pass(destination: TopicState, waited: Micros) -> bool:
    return not destination.reachable or (not destination.forbidden and waited < _PATIENCE)


def _marked(send: OutboxMessage) -> OutgoingRecord:
    record = outgoing_of(send)
    return record._replace(headers=(*record.headers, (ACTION_HEADER, str(send.action.uid).encode())))


def _record(claimed: Sequence[OutboxMessage], reports: dict[int, DeliveryReport]) -> None:
    """A send that is in doubt stays `sending`, for `send_recovery` to look into."""
    with unit_of_work() as uow:
        letters = lock_messages(uow, claimed)
        ours = OutboxMessage.objects.filter(id__in=reports, sender=claimed[0].sender, state__in=(SENDING, UNKNOWN))
        states = dict(ours.values_list("id", "state"))
        deliveries = []
        for send in (send for send in claimed if send.pk in states):
            # One that was given up while this process was frozen has a letter that may have moved on since.
            report, locked = reports[send.pk], letters.get(send.pk) if states[send.pk] == SENDING else None
            if isinstance(report, Delivered):
                deliveries.append((locked, send, report))
            elif isinstance(report, Refused) and states[send.pk] == SENDING:
                delivery.failed(uow, locked.letter if locked else None, send, f"Not sent. {report.problem}")
            elif locked:
                locked.letter.send_problem = report.problem
        delivery.all_delivered(uow, deliveries)

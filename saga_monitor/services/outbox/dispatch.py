"""Sends the outbox's messages to Kafka.

A message is stored as `sending` before it is produced. A crash therefore leaves a doubt, which `recovery` looks into,
and never a second send.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import takewhile

from django.conf import settings
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.db.models.functions import Coalesce, Length

from saga_monitor.domain import retry_policy
from saga_monitor.domain.consumer_groups import Consumption, ReadStatus
from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_policy import Assessment, Risk
from saga_monitor.domain.states import BulkStatus, OutboxState
from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.kafka.cluster import Cluster, TopicState
from saga_monitor.kafka.producer import Delivered, DeliveryReport, OutgoingRecord, Refused, RetryProducer
from saga_monitor.services.consumers.positions import ConsumerPositions
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.ingest.watermarks import Watermarks
from saga_monitor.services.outbox import delivery
from saga_monitor.services.outbox.delivery import LockedMessage
from saga_monitor.services.outbox.enqueue import set_record
from saga_monitor.services.outbox.resend_facts import ResendFactsReader
from saga_monitor.services.outbox.retry_content import first_loadable, outgoing_of, retry_records
from saga_monitor.services.outbox.send_facts import RetryFactsReader
from saga_monitor.services.sagas.queries import with_run_header
from saga_monitor.services.unit_of_work.letter_locks import lock_messages
from saga_monitor.services.unit_of_work.transaction import UnitOfWork, unit_of_work
from saga_monitor.store import clock, outbox_rows, record_rows
from saga_monitor.store.models import OutboxMessage, Saga
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.store.record_rows import pack_headers, unpack_headers
from saga_monitor.store.transactions import liveness_lock

CLAIM_LIFE = 4 * SECOND
"""A record is handed to the producer within this time of its claim, or not at all."""

SLOT_LIFE = 2 * SECOND
"""A bulk's message that misses its slot by this much waits for a new one, so that no burst follows a stall."""

# Few enough to be locked, assessed and produced well within CLAIM_LIFE.
_BATCH_SIZE = 250
_BATCH_BYTES = 8 << 20
# A problem that Kafka itself reports, such as a partition with no leader, is usually over by then.
_MAX_WAIT_FOR_DESTINATION = MINUTE
_DESTINATION_BACKOFF = 2 * SECOND
# A pass over the groups ends well before this even where Kafka does not answer. The preview has said what is unknown.
_MAX_WAIT_FOR_OFFSETS = MINUTE


class OutboxDispatcher:
    """Claims the messages that are due, produces them, and records the results. Several may run side by side."""

    def __init__(self, cluster: Cluster, producer: RetryProducer) -> None:
        self._cluster = cluster
        self._producer = producer
        self._started_at = clock.now()

    def dispatch_due(self, definitions: ActiveDefinitions) -> bool:
        """Send one batch of messages, and say whether more may be waiting."""
        due, has_more = _first_batch(self._find_due(definitions)) if outbox_rows.any_queued() else ([], False)
        if not due:
            return False
        _refresh_records(definitions, due)
        destinations = self._cluster.describe({message.topic for message in due})
        with liveness_lock() as sender:
            claimed_at, claimed = _claim(due, destinations, sender)
            if claimed:
                reports = self._produce(claimed, destinations, give_up_at=claimed_at + CLAIM_LIFE)
                _record_reports(claimed, reports, sender)
        return has_more

    def _find_due(self, definitions: ActiveDefinitions) -> QuerySet[OutboxMessage]:
        """Find the queued messages whose turn has come, and those whose letter was closed, to call them off."""
        now = clock.now()
        has_slot = Q(bulk__isnull=True) | Q(bulk__status=BulkStatus.RUNNING, slot_at__range=(now - SLOT_LIFE, now))
        is_due = self._topics_are_read(definitions, now) & has_slot
        queued = OutboxMessage.objects.filter(state=OutboxState.QUEUED)
        due = queued.filter(is_due | Q(letter__status__in=CLOSED_STATUSES))
        return due.order_by("id")

    def _topics_are_read(self, definitions: ActiveDefinitions, now: Micros) -> Q:
        """Select the messages whose saga's topics are read past their request, and up to a moment ago.

        Otherwise the step's answer could be in Kafka already, where the policy cannot see it.
        """
        watermarks = Watermarks(definitions)
        by_type = {name: watermarks.of_type(name) for name in definitions.followed}
        letter_topics = [source.topic for each in definitions.followed.values() for source in each.dead_letters]
        by_type[NO_SAGA_TYPE] = watermarks.of_topics(letter_topics)

        oldest_acceptable = max(self._started_at, now - settings.MONITOR.max_lag)
        # A copy for a poison topic concerns no saga, and waits for none.
        selected = Q(letter__isnull=True, saga__isnull=True, not_before__lte=now)
        # Nothing more is read for a retired type, so its messages go to the policy at once, which cancels them.
        if retired := definitions.known.keys() - definitions.followed.keys():
            selected |= Q(letter__saga_type__in=retired) | Q(saga__type__in=retired)
        # So does a re-send whose saga has been removed.
        selected |= Q(~Exists(Saga.objects.filter(pk=OuterRef("saga_id"))), saga__isnull=False)
        for saga_type, watermark in by_type.items():
            if watermark >= oldest_acceptable:
                of_type = Q(letter__saga_type=saga_type) | Q(saga__type=saga_type)
                selected |= of_type & Q(not_before__lte=watermark)
        return selected

    def _produce(
        self, messages: Sequence[OutboxMessage], destinations: Mapping[str, TopicState], give_up_at: Micros
    ) -> dict[int, DeliveryReport]:
        for topic in {message.topic for message in messages}:
            destination = destinations[topic]
            self._producer.expect(topic, (destination.kafka_id, len(destination.ends)))
        records = {message.pk: _with_action_header(message) for message in messages}
        return self._producer.send(records, lambda: clock.now() < give_up_at)


def _first_batch(due: QuerySet[OutboxMessage]) -> tuple[list[OutboxMessage], bool]:
    """Read the first messages, as far as they and their letters fit in memory, and say whether more may be due."""
    waiting = list(due.values_list("id", "letter_id", Coalesce(Length("value"), 0))[:_BATCH_SIZE])
    if not waiting:
        return [], False
    count = len(record_rows.fitting(((id_, size) for id_, _, size in waiting), _BATCH_BYTES))
    loadable = {None, *first_loadable([letter_id for _, letter_id, _ in waiting[:count] if letter_id])}
    ids = [id_ for id_, _, _ in takewhile(lambda row: row[1] in loadable, waiting[:count])]
    messages = list(due.filter(id__in=ids).select_related("letter", "action"))
    return messages, len(waiting) == _BATCH_SIZE or len(ids) < len(waiting)


def _refresh_records(definitions: ActiveDefinitions, messages: Sequence[OutboxMessage]) -> None:
    """Look up each plain retry's record again, since its original may have been read while it was queued."""
    letters = {message: message.letter for message in messages if message.letter and not message.as_given}
    records = retry_records(definitions, letters.values())
    for message, letter in letters.items():
        if letter.pk in records:
            set_record(message, records[letter.pk])


def _claim(
    due: Sequence[OutboxMessage], destinations: Mapping[str, TopicState], sender: int
) -> tuple[Micros, list[OutboxMessage]]:
    """Ask the policy about each message once more, and claim those that may go. Also returns the time of the claim."""
    with unit_of_work() as uow:
        letters = lock_messages(uow, due)
        # Under the locks, another dispatcher has either finished claiming these or not begun.
        queued = OutboxMessage.objects.filter(id__in=[message.pk for message in due], state=OutboxState.QUEUED)
        # A merge may have given a re-send to another saga, which is not locked here. It then comes up again.
        unchanged = set(queued.values_list("id", "tries", "saga_id", "step"))
        claimed_at = clock.now()
        retry_facts = RetryFactsReader(uow.definitions, letters.values())
        resent_sagas = {message.saga_id for message in due}
        resend_facts = ResendFactsReader(uow.definitions, [uow.sagas[id_] for id_ in uow.sagas if id_ in resent_sagas])
        positions = ConsumerPositions()

        claimed = []
        by_topic: dict[str, list[LockedMessage]] = defaultdict(list)
        for message in due:
            if (message.pk, message.tries, message.saga_id, message.step) not in unchanged:
                continue
            locked = LockedMessage(message, letters.get(message.pk))
            assessment = _assess(uow, retry_facts, resend_facts, locked)
            if cause := assessment.cause_to_cancel(message.accepted_risks):
                delivery.cancelled(uow, locked, cause, assessment.skip_reason)
            elif _postpone_for_other_copy(uow, positions, locked, assessment):
                continue
            elif _check_destination(uow, locked, destinations[message.topic]):
                if saga := (locked.loaded.saga if locked.loaded else uow.sagas.get(message.saga_id or 0)):
                    message.headers = pack_headers(with_run_header(saga.row, unpack_headers(message.headers)))
                claimed.append(message)
                by_topic[message.topic].append(locked)
        for topic, batch in by_topic.items():
            delivery.sending(uow, batch, destinations[topic], sender, claimed_at)
    return claimed_at, claimed


def _assess(
    uow: UnitOfWork, retry_facts: RetryFactsReader, resend_facts: ResendFactsReader, locked: LockedMessage
) -> Assessment:
    """Ask the policy about a queued message."""
    message, loaded = locked
    if message.saga_id:
        facts = resend_facts.of_queued(uow.sagas.get(message.saga_id), message)
    elif loaded:
        facts = retry_facts.of_queued(loaded, message)
    else:
        return Assessment((), ())  # A copy for a poison topic makes no service act.
    return retry_policy.assess(facts)


def _postpone_for_other_copy(
    uow: UnitOfWork, positions: ConsumerPositions, locked: LockedMessage, assessment: Assessment
) -> bool:
    """Put a message off while more may come to light about another copy that is in Kafka, and say whether it was.

    A message that is put off comes up again once its saga's topics are read up to the present.
    """
    message = locked.message
    copy = assessment.other_copies
    if copy is None or Risk.NOT_CONSUMED in message.accepted_risks:
        return False
    awaits_offsets = _has_stale_offsets(positions, message, copy, uow.now)
    if not awaits_offsets and not _may_have_unstored_answer(uow, locked, copy):
        return False
    message.awaits_offsets = awaits_offsets
    message.not_before = clock.now()
    message.save(update_fields=["awaits_offsets", "not_before"])
    return True


def _has_stale_offsets(positions: ConsumerPositions, message: OutboxMessage, copy: ReadStatus, now: Micros) -> bool:
    """Whether the groups were last asked before the request. One that was unknown then may not have read the copy."""
    return _may_still_wait(message, now) and positions.checked_at(copy.position.topic) < message.requested_at


def _may_have_unstored_answer(uow: UnitOfWork, locked: LockedMessage, copy: ReadStatus) -> bool:
    """Whether the copy may have been read, and answered, later than the time up to which the saga's topics are read."""
    message, loaded = locked
    if message.awaits_offsets:
        return True  # The offsets have only just come.
    if copy.consumption != Consumption.READ:
        return False
    was_never_postponed = message.not_before == message.requested_at
    saga = loaded.saga if loaded else uow.sagas.get(message.saga_id or 0)
    has_new_record = saga is not None and saga.row.stored_at > message.not_before
    return was_never_postponed or (has_new_record and _may_still_wait(message, uow.now))


def _may_still_wait(message: OutboxMessage, now: Micros) -> bool:
    return now - message.requested_at < _MAX_WAIT_FOR_OFFSETS


def _check_destination(uow: UnitOfWork, locked: LockedMessage, destination: TopicState) -> bool:
    """Say whether the destination can take the message now. If not, fail the message, or put it off for a while."""
    message, loaded = locked
    if not destination.ends and not _may_recover(destination, waited=uow.now - message.requested_at):
        problem = destination.problem or f"The topic {message.topic} does not exist, and the monitor never creates one."
        delivery.failed(uow, locked, f"Not sent. {problem}")
        return False
    if loaded:
        loaded.letter.send_problem = destination.problem
    if destination.problem:
        message.not_before = uow.now + _DESTINATION_BACKOFF
        message.problem = destination.problem
        message.save(update_fields=["not_before", "problem"])
        return False
    return True


def _may_recover(destination: TopicState, waited: Micros) -> bool:
    """Whether the destination's problem is worth waiting out. An outage of Kafka always is."""
    if not destination.problem:
        return False
    if not destination.reachable:
        return True
    return not destination.forbidden and waited < _MAX_WAIT_FOR_DESTINATION


def _with_action_header(message: OutboxMessage) -> OutgoingRecord:
    """Give the message's record with the header by which recovery, and a later dead letter, recognise it."""
    record = outgoing_of(message)
    header = (ACTION_HEADER, str(message.action.uid).encode())
    return record._replace(headers=(*record.headers, header))


def _record_reports(claimed: Sequence[OutboxMessage], reports: Mapping[int, DeliveryReport], sender: int) -> None:
    """Store what the producer reported. A message that is in doubt stays `sending`, for `recovery` to look into."""
    with unit_of_work() as uow:
        letters = lock_messages(uow, claimed)
        undecided = (OutboxState.SENDING, OutboxState.UNKNOWN)
        still_ours = OutboxMessage.objects.filter(id__in=reports, sender=sender, state__in=undecided)
        states = dict(still_ours.values_list("id", "state"))

        deliveries = []
        for message in claimed:
            report = reports[message.pk]
            if states.get(message.pk) == OutboxState.SENDING:
                locked = LockedMessage(message, letters.get(message.pk))
                if isinstance(report, Delivered):
                    deliveries.append((locked, report))
                elif isinstance(report, Refused):
                    delivery.failed(uow, locked, f"Not sent. {report.problem}")
                elif locked.loaded:
                    locked.loaded.letter.send_problem = report.problem
            elif message.pk in states and isinstance(report, Delivered):
                # Recovery gave it up while this process was frozen, and its letter may have moved on since.
                deliveries.append((LockedMessage(message, None), report))
        delivery.delivered(uow, deliveries)

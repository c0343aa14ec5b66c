"""Carries out the outbox. "Sending" is stored before the send, so a crash leaves a doubt and never a repeat."""

from collections.abc import Sequence

from django.conf import settings
from django.db.models import Q

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.letters import CLOSED_STATUSES
from saga_monitor.domain.retry_safety import RISKS
from saga_monitor.domain.times import MINUTE, SECOND, Micros
from saga_monitor.kafka.cluster import Cluster, TopicState
from saga_monitor.kafka.courier import Courier, Delivered, InDoubt, Outgoing, Report
from saga_monitor.services import send_outcomes
from saga_monitor.services.definitions import InForce, in_force
from saga_monitor.services.horizons import Horizons
from saga_monitor.services.letter_locks import LockedLetter, lock_letters
from saga_monitor.services.letter_rows import set_mark
from saga_monitor.services.restating import Restatement, restating
from saga_monitor.services.retry_content import retry_records
from saga_monitor.services.retrying import address, standing_risks
from saga_monitor.store import clock
from saga_monitor.store.models import Send
from saga_monitor.store.models.actions import QUEUED, SENDING, UNKNOWN
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.store.record_rows import unpack_headers
from saga_monitor.store.transactions import presence

CLAIM_LIFE = 4 * SECOND
"""A record is handed to the producer within this time of its claim, or not at all."""

_ROUND = 100
_PATIENCE = MINUTE
_NEXT_LOOK = 2 * SECOND


class Sender:
    def __init__(self, cluster: Cluster, courier: Courier) -> None:
        self._cluster = cluster
        self._courier = courier
        self._started_at = clock.now()

    def send_due(self) -> bool:
        """One round. Says whether more is waiting."""
        if not Send.objects.filter(state=QUEUED).exists():
            return False
        current = in_force(fresh=True)
        due = self._due(current)
        if not due:
            return False
        fresh = retry_records(current, [send.letter for send in due if not send.as_given])
        for send in due:
            if send.letter_id in fresh:
                address(send, fresh[send.letter_id])
        destinations = self._cluster.describe({send.topic for send in due})
        with presence() as sender:
            claimed_at, claimed = self._claim(due, destinations, sender)
            for send in claimed:
                self._courier.expect(send.topic, (send.ends_before["topic_id"], len(send.ends_before["ends"])))
            if claimed:
                records = {send.pk: _outgoing(send) for send in claimed}
                _record(claimed, self._courier.send(records, lambda: clock.now() < claimed_at + CLAIM_LIFE))
        return len(due) == _ROUND

    def _due(self, current: InForce) -> list[Send]:
        """Those whose topics are read up to their request, and up to lately: the answer may be there already."""
        horizons = Horizons(current)
        lately = max(self._started_at, clock.now() - settings.MONITOR.max_lag)
        by_type = {name: horizons.of_type(name) for name in current.catalog.definitions}
        by_type[NO_SAGA_TYPE] = horizons.of_topics(
            source.topic for definition in current.catalog.definitions.values() for source in definition.dead_letters
        )
        read = Q(letter__status__in=CLOSED_STATUSES)
        for name, horizon in by_type.items():
            if horizon >= lately:
                read |= Q(letter__saga_type=name, not_before__lte=horizon)
        return list(Send.objects.filter(read, state=QUEUED).select_related("letter", "action").order_by("id")[:_ROUND])

    def _claim(
        self, due: Sequence[Send], destinations: dict[str, TopicState], sender: int
    ) -> tuple[Micros, list[Send]]:
        claimed = []
        with restating() as change:
            letters = lock_letters(change, [send.letter_id for send in due])
            # Under the letters' locks, so another sender has either finished claiming these or not begun.
            still = Send.objects.filter(id__in=[send.pk for send in due], state=QUEUED).values_list("id", "tries")
            unchanged, claimed_at = set(still), clock.now()
            for send in due:
                locked, destination = letters.get(send.letter_id), destinations[send.topic]
                if locked and (send.pk, send.tries) in unchanged and _may_go(change, locked, send, destination):
                    if send.partition is not None and send.partition >= len(destination.ends):
                        send.partition = None
                    send.state, send.sender, send.claimed_at, send.absent_at = SENDING, sender, claimed_at, None
                    send.tries += 1
                    send.ends_before = {"topic_id": destination.kafka_id, "ends": destination.ends}
                    send.save()
                    set_mark(locked.letter, "retrying", change.now)
                    claimed.append(send)
        return claimed_at, claimed


def _may_go(change: Restatement, locked: LockedLetter, send: Send, destination: TopicState) -> bool:
    """Otherwise the send is ended, or put off."""
    letter = locked.letter
    if letter.status in CLOSED_STATUSES:
        send_outcomes.cancelled(change, letter, send, f"Not sent: the letter was {letter.status} while it waited.")
    elif new_risks := [risk for risk in standing_risks(locked) if risk not in send.accepted_risks]:
        why = " ".join(RISKS[risk] for risk in new_risks)
        send_outcomes.cancelled(change, letter, send, f"Not sent: the retry became unsafe while it waited. {why}")
    elif destination.problem and _may_pass(destination, change.now - send.requested_at):
        send.not_before = change.now + _NEXT_LOOK
        send.problem = letter.send_problem = destination.problem
        send.save(update_fields=["not_before", "problem"])
    elif not destination.ends:
        problem = destination.problem or f"The topic {send.topic} does not exist, and the monitor never creates one."
        send_outcomes.failed(change, letter, send, f"Not sent. {problem}")
    else:
        send.problem = letter.send_problem = ""
        return True
    return False


def _may_pass(destination: TopicState, waited: Micros) -> bool:
    return not destination.reachable or (not destination.forbidden and waited < _PATIENCE)


def _outgoing(send: Send) -> Outgoing:
    headers = (*unpack_headers(send.headers), (ACTION_HEADER, str(send.action.uid).encode()))
    key, value = (None if part is None else bytes(part) for part in (send.key, send.value))
    return Outgoing(send.topic, send.partition, key, value, headers)


def _record(claimed: Sequence[Send], reports: dict[int, Report]) -> None:
    """A send that is in doubt stays `sending`, for `send_recovery` to look into."""
    with restating() as change:
        letters = lock_letters(change, [send.letter_id for send in claimed])
        ours = Send.objects.filter(id__in=reports, sender=claimed[0].sender, state__in=(SENDING, UNKNOWN))
        states = dict(ours.values_list("id", "state"))
        for send in claimed:
            report, locked = reports[send.pk], letters.get(send.letter_id)
            if send.pk not in states or locked is None:
                continue
            if states[send.pk] == UNKNOWN:
                # It was given up while this process was frozen, and the letter may have moved on since.
                if isinstance(report, Delivered):
                    send_outcomes.note_delivery(change, send, report)
            elif isinstance(report, Delivered):
                send_outcomes.delivered(change, locked, send, report)
            elif isinstance(report, InDoubt):
                locked.letter.send_problem = report.problem
            else:
                send_outcomes.failed(change, locked.letter, send, f"Not sent. {report.problem}")

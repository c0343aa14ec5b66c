"""A seeded world in which operators press every button while services that are not idempotent misbehave.

Each order has one *task*, a charge or a refund. The model keeps its own books on each: the copies of its command, the
service's answers, and the resolutions that operators made. Whenever the monitor sends a record without `force`, those
books alone say whether that did `Harm`. The monitor's tables are read only as an operator reads its pages, to find
something to press.

A monitor sees Kafka only as far as it has ingested, so it cannot see these two races. Nothing else is excused.

1. The orchestrator repeats a command after the send was requested, and ingest has not reached that copy. The copy may
   be unread, or may have been answered.
2. The service answers after the send was requested, and ingest has not reached that answer, for a copy whose offset it
   committed before it did the work. A copy that is committed only after its answer is never excused.

The services' groups are always visible here. Where they are not, the monitor gives a caution and no guarantee.
"""

import json
import random
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum

from saga_monitor.domain.frameworks import ACTION_HEADER
from saga_monitor.domain.letters import WAITING_STATUSES
from saga_monitor.domain.record import Record
from saga_monitor.domain.retry_policy import RISK_EXPLANATIONS, Risk
from saga_monitor.domain.roles import Role
from saga_monitor.domain.states import BulkStatus, OutboxState, SagaState
from saga_monitor.domain.times import MILLISECOND, SECOND
from saga_monitor.services.actors import Actor
from saga_monitor.services.bulk_actions import control
from saga_monitor.services.dead_letters.edit import Edit, edit_and_retry
from saga_monitor.services.dead_letters.preview import LetterView
from saga_monitor.services.dead_letters.reopen import reopen_letter, reopen_saga
from saga_monitor.services.dead_letters.resend import resend
from saga_monitor.services.dead_letters.resolve import resolve_letter, resolve_letters, resolve_saga
from saga_monitor.services.dead_letters.retry import retry_letter
from saga_monitor.services.dead_letters.selection import Selection
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import RefusalError, UnsafeRetryError
from saga_monitor.services.sagas.selection import SagaSelection
from saga_monitor.store.models import AuditEntry, BulkRetry, DeadLetter, Installation, OutboxMessage, Saga
from tests.support.app import TICK

DEFINITION = """
version: 1
saga: order
id: id
timeout: 1s
steps:
  - {name: hold, completed: held, compensated: freed}
  - {name: pay, started: pay, completed: paid, failed: declined, compensating: refund, compensated: refunded}
  - {name: ship, completed: shipped, failed: lost}
dead_letters:
  - {topic: dead, format: FORMAT MORE}
"""
ANSWERS = {"pay": "paid", "refund": "refunded"}
OPERATORS = [Actor(name, Role.ADMIN) for name in ("ada", "ben", "cem")]
# From a letter that says exactly which copy failed to one that says nothing of it.
LETTER_KINDS = ("with offsets", "with headers", "inline")
ROUNDS = 32
# Operators and faults keep to the newest orders, so that they get in each other's way.
BUSY_ORDERS = 12


class Harm(StrEnum):
    """What was true of a task when the monitor sent its command again without `force`."""

    UNREAD = "a copy was unread"
    ANSWERED = "a copy was answered"
    RESOLVED = "it was resolved by hand"


CALLED_OFF = [
    (Harm.UNREAD, RISK_EXPLANATIONS[Risk.NOT_CONSUMED]),
    (Harm.ANSWERED, RISK_EXPLANATIONS[Risk.ANSWERED]),
    (Harm.ANSWERED, "the letter was recovered"),
    (Harm.RESOLVED, RISK_EXPLANATIONS[Risk.DONE_BY_HAND]),
]
"""The words by which the dispatcher says that it has kept a queued send from doing each harm."""


@dataclass
class Copy:
    """One copy of a task's command, and what its service did with it."""

    record: Record
    is_repeat: bool = False
    is_read: bool = False
    answer: Record | None = None
    committed_first: bool = False


@dataclass
class Task:
    """The model's books on one order's charge or refund."""

    order: str
    topic: str
    copies: list[Copy] = field(default_factory=list)
    resolutions: dict[int | str, object] = field(default_factory=dict)
    """What is resolved, a letter's id or "saga", with a token that is shared by what one action resolved."""


class SendModel:
    """Plays one seed. `harms` then lists what went wrong, and `reached` counts what happened."""

    def __init__(self, app, seed):
        self.app = app
        self.kafka = app.kafka
        self.seed = seed
        self.chance = random.Random(seed)
        self.tasks = {}
        self.harms = {}
        self.reached = Counter()
        self._log = []
        self._requests = {}
        """By action id: the path of an operator's send, when it was requested, and whether it was forced."""
        self._delayed = []
        self._ingested_to = 0
        self._last_sent = []
        """The orders of the latest requests to send."""

        self.letter_kind = LETTER_KINDS[seed % len(LETTER_KINDS)]
        letter_format = "inline, error: why, added: [why]" if self.letter_kind == "inline" else "spring"
        auto_retry = "auto_retry: {attempts: 2, backoff: 500ms, errors: timeout}"
        app.install(auto_retry, DEFINITION.replace("FORMAT", letter_format))
        Installation.objects.update(created_at=0)
        self.groups = [self.kafka.add_group(f"{topic}-service", [topic], self._handle) for topic in ANSWERS]
        self.kafka.on_send = self._judge
        take_unread = self.kafka.take_unread

        def note_ingest():
            self._ingested_to = self.now
            return take_unread()

        self.kafka.take_unread = note_ingest

    @property
    def now(self):
        return self.app.clock.now

    def run(self, until=frozenset()):
        """Play every round, or stop at the first harm that is in `until`."""
        for _ in range(ROUNDS):
            self._disturb()
            for _ in range(self.chance.choice((4, 6, 10))):
                self._operate()
            self._finish_delayed_work()
            self.app.run_for(TICK / SECOND)
            if until & set(self.harms):
                return
        self._count_called_off()

    def report(self):
        """Tell the story of the first task that came to harm."""
        harm, order = next(iter(self.harms.items()))
        story = [f"{time % (1000 * SECOND) / SECOND:8.3f} {text}" for time, of, text in self._log if of in (order, "")]
        return "\n".join([f"Seed {self.seed}: {order} was sent while {harm}.", *story])

    def _note(self, order, text):
        self._log.append((self.now, order, text))

    # The judge

    def _judge(self, record):
        task = self.tasks[json.loads(record.value)["id"]]
        assert record.topic == task.topic
        action_id = record.header(ACTION_HEADER).decode()
        path, requested_at, is_forced = self._requests.get(action_id) or self._request_of_scheduler(action_id)
        self._note(task.order, f"SENT by {path}, to offset {record.offset}{', forced' if is_forced else ''}")
        self.reached.update(["forced"] if is_forced else ["sent", f"sent by {path}"])
        if not is_forced:
            for harm in self._harms_of_a_send(task, requested_at):
                self._note(task.order, f"HARM: {harm}")
                self.harms.setdefault(harm, task.order)
        task.copies.append(Copy(record))

    def _request_of_scheduler(self, action_id):
        """A bulk or automatic send is never forced. Only the monitor knows the moment at which it was requested."""
        entry = AuditEntry.objects.get(uid=action_id)
        return "bulk resend" if entry.action == "resend" else "bulk or policy", entry.time, False

    def _harms_of_a_send(self, task, requested_at):
        def is_out_of_sight(record):
            return record.time > max(requested_at, self._ingested_to)

        for copy in task.copies:
            if copy.is_repeat and is_out_of_sight(copy.record):
                continue
            if not copy.is_read:
                yield Harm.UNREAD
            if copy.answer is None or self._was_asked_again(task, copy.answer):
                continue
            if not (copy.committed_first and is_out_of_sight(copy.answer)):
                yield Harm.ANSWERED
        if task.resolutions:
            yield Harm.RESOLVED

    def _was_asked_again(self, task, answer):
        """A decline did no work, so it does not answer a command that came after it."""
        return answer.topic == "declined" and any(copy.record.time > answer.time for copy in task.copies)

    def _count_called_off(self):
        for problem in OutboxMessage.objects.filter(state=OutboxState.CANCELLED).values_list("problem", flat=True):
            self.reached.update(f"called off as {harm}" for harm, words in CALLED_OFF if words in problem)

    # The services and the orchestrator

    def _handle(self, record):
        task = self.tasks[json.loads(record.value)["id"]]
        copy = next(copy for copy in task.copies if copy.record is record)
        copy.is_read = True
        fates = {"dead letter": 10, "late dead letter": 2, "answer": 3, "late answer": 1, "lost reply": 3}
        if task.topic == "pay":
            fates["declined"] = 1
        [fate] = self.chance.choices(list(fates), list(fates.values()))
        self.reached[fate] += 1
        self._note(task.order, f"read offset {record.offset}: {fate}")
        if fate.startswith("late"):
            copy.committed_first = True
            self._delayed.append((self.now + self.chance.randint(1, 12) * TICK, task, copy, fate.removeprefix("late ")))
        else:
            self._finish(task, copy, fate)

    def _finish(self, task, copy, fate):
        if fate == "dead letter":
            error = self.chance.choice(("timeout", "no such account", "no such account"))
            if self.letter_kind == "inline":
                self.kafka.produce("dead", json.loads(copy.record.value) | {"why": error})
            else:
                self.kafka.dead_letter(copy.record, error, names_origin=self.letter_kind == "with offsets")
        elif fate != "lost reply":
            topic = "declined" if fate == "declined" else ANSWERS[task.topic]
            copy.answer = self.kafka.produce(topic, {"id": task.order})

    def _finish_delayed_work(self):
        due = [work for work in self._delayed if work[0] <= self.now]
        self._delayed = [work for work in self._delayed if work[0] > self.now]
        for _, task, copy, fate in due:
            self._note(task.order, f"offset {copy.record.offset} ends in its {fate}")
            self._finish(task, copy, fate)

    def _disturb(self):
        chance = self.chance
        for _ in range(1 if self.tasks else BUSY_ORDERS // 2):
            self._begin_order()
        for _ in range(chance.randrange(4)):
            self._repeat_command(self.tasks[chance.choice(self._busy_orders())])
        for group in self.groups:
            if chance.random() < (0.1 if group.running and not group.blocked else 0.3):
                group.running = not group.running or bool(group.blocked)
                group.per_poll = chance.choice((None, None, 1))
                group.blocked = chance.choice((set(), set(), set(), {0}, {1}))
                group.commit_delay = chance.choice((0, 0, TICK, SECOND))
                self._note("", f"{group.name} running={group.running} blocked={group.blocked} {group.commit_delay=}")
        for loop in ("ingesting", "tracking", "dispatching"):
            if chance.random() < (0.15 if getattr(self.app, loop) else 0.45):
                setattr(self.app, loop, not getattr(self.app, loop))
                self._note("", f"{loop}={getattr(self.app, loop)}")

    def _begin_order(self):
        task = Task(f"o{len(self.tasks)}", self.chance.choice(list(ANSWERS)))
        self.tasks[task.order] = task
        for topic in ("held", "paid", "lost") if task.topic == "refund" else ("held",):
            self.kafka.produce(topic, {"id": task.order})
        self._command(task, {"id": task.order}, is_repeat=False)

    def _repeat_command(self, task):
        """Ask again, as an orchestrator does after a timeout: with the same value, or with a new attempt's number."""
        self.reached["repeated command"] += 1
        more = self.chance.choice(({}, {"attempt": len(task.copies)}))
        self._command(task, {"id": task.order} | more, is_repeat=True)

    def _command(self, task, value, *, is_repeat):
        # An inline letter is matched to its original by its value, so no event may have the same one as a command.
        record = self.kafka.produce(task.topic, value | {"do": task.topic}, partition=self.chance.randrange(2))
        self._note(task.order, f"{task.topic} {value} at offset {record.offset}")
        task.copies.append(Copy(record, is_repeat))

    def _busy_orders(self):
        """Choose the orders for the next event: often those with a send that may still be queued."""
        if self._last_sent and self.chance.random() < 0.3:
            return self._last_sent
        return list(self.tasks)[-BUSY_ORDERS:]

    # The operators

    def _operate(self):
        weights = {
            self._retry: 10,
            self._resend: 5,
            self._edit: 2,
            self._bulk: 0.8,
            self._bulk_resend: 1.5,
            self._pause: 1,
            self._resume: 2,
            self._cancel: 1,
            self._resolve: 1.2,
            self._resolve_many: 0.2,
            self._resolve_saga: 0.3,
            self._reopen: 1,
            self._reopen_saga: 2,
        }
        [action] = self.chance.choices(list(weights), list(weights.values()))
        self.app.clock.now += MILLISECOND
        try:
            action(self.chance.choice(OPERATORS))
        except UnsafeRetryError as refusal:
            if len(refusal.risks) == 1:
                self.reached[f"refused for {refusal.risks[0]} alone"] += 1
        except (RefusalError, NothingToPressError):
            pass
        else:
            self.reached[f"did {action.__name__.lstrip('_')}"] += 1

    def _pick(self, rows):
        if rows := list(rows.order_by("id")):
            return self.chance.choice(rows)
        raise NothingToPressError

    def _letters(self, **filters):
        return DeadLetter.objects.filter(saga_external_id__in=self._busy_orders(), **filters)

    def _waiting_letters(self):
        return self._letters(status__in=WAITING_STATUSES)

    def _sagas(self, **filters):
        return Saga.objects.filter(external_id__in=self._busy_orders(), **filters)

    def _some_letters(self, most):
        letters = list(self._waiting_letters().order_by("id"))
        if not letters:
            raise NothingToPressError
        return self.chance.sample(letters, min(len(letters), self.chance.randint(1, most)))

    def _send(self, path, order, request):
        is_forced = self.chance.random() < 0.05
        entry = request(force=is_forced, reason="checked")
        self._requests[str(entry.uid)] = (path, self.now, is_forced)
        self._last_sent = [*self._last_sent[-1:], order]
        self._note(order, f"{path} requested for {entry.target}")

    def _retry(self, actor):
        letter = self._pick(self._waiting_letters())
        self._send("retry", letter.saga_external_id, lambda **options: retry_letter(actor, letter.pk, **options))

    def _edit(self, actor):
        letter = self._pick(self._waiting_letters())
        view = LetterView(active_definitions(), actor, letter)
        edit = Edit(json.dumps({"id": letter.saga_external_id, "edited_by": actor.name}))
        self._send("edit", letter.saga_external_id, lambda **options: edit_and_retry(actor, view, edit, **options))

    def _resend(self, actor):
        saga = self._pick(Saga.objects.filter(stuck=True, dead_letters=0, at_steps__contains="pay"))
        self._send("resend", saga.external_id, lambda **options: resend(actor, saga, "pay", **options))

    def _bulk(self, actor):
        selection = Selection([letter.pk for letter in self._some_letters(6)])
        control.start_bulk(
            active_definitions(), actor, selection, self.chance.choice((2, 20)), self.chance.randrange(2)
        )

    def _bulk_resend(self, actor):
        sagas = [self._pick(Saga.objects.filter(stuck=True, at_steps__contains="pay")) for _ in range(4)]
        selection = SagaSelection(row_ids=[saga.pk for saga in sagas])
        control.start_bulk_resend(
            active_definitions(), actor, selection, self.chance.choice((2, 20)), self.chance.randrange(2)
        )

    def _pause(self, actor):
        bulk = self._pick(BulkRetry.objects.filter(status=BulkStatus.RUNNING))
        control.pause_bulk(actor, bulk.pk, bulk.words)

    def _resume(self, actor):
        bulk = self._pick(BulkRetry.objects.filter(status__in=(BulkStatus.PAUSED, BulkStatus.HALTED)))
        control.resume_bulk(actor, bulk.pk, kind=bulk.words)

    def _cancel(self, actor):
        bulk = self._pick(BulkRetry.objects.filter(finished_at__isnull=True))
        control.cancel_bulk(actor, bulk.pk, bulk.words)

    def _resolve(self, actor):
        letter = self._pick(self._waiting_letters())
        resolve_letter(actor, letter.pk, "done by hand")
        self._book_resolution(letter.saga_external_id, [letter.pk])

    def _resolve_many(self, actor):
        letters = self._some_letters(2)
        resolve_letters(actor, Selection([letter.pk for letter in letters]), "done by hand")
        for letter in letters:
            self._book_resolution(letter.saga_external_id, [letter.pk])

    def _resolve_saga(self, actor):
        saga = self._pick(self._sagas())
        shown_letters = [letter.pk for letter in self._waiting_letters().filter(saga=saga)]
        resolve_saga(actor, saga.type, saga.external_id, "done by hand")
        self._book_resolution(saga.external_id, ["saga", *shown_letters])

    def _book_resolution(self, order, resolved):
        self._note(order, f"resolved {resolved}")
        action = object()
        for each in resolved:
            self.tasks[order].resolutions.setdefault(each, action)

    def _reopen(self, actor):
        resolved = [each for task in self.tasks.values() for each in task.resolutions if each != "saga"]
        letter = self._pick(self._letters(id__in=resolved))
        reopen_letter(actor, letter.pk, "it was not done")
        self._note(letter.saga_external_id, f"reopened {letter.pk}")
        del self.tasks[letter.saga_external_id].resolutions[letter.pk]

    def _reopen_saga(self, actor):
        saga = self._pick(self._sagas(state=SagaState.RESOLVED))
        reopen_saga(actor, saga.type, saga.external_id, "it was not done")
        self._note(saga.external_id, "reopened the saga")
        task = self.tasks[saga.external_id]
        action = task.resolutions["saga"]
        task.resolutions = {each: other for each, other in task.resolutions.items() if other is not action}


class NothingToPressError(Exception):
    """The pages show nothing that this action could be done to."""

"""Choreography: nobody is in charge, and each service acts on the event of the one before.

task.created ─▶ user.assigned ─▶ notification.sent ─▶ reminder.scheduled
      │               │                  │
      ▼               ▼                  ▼
user.assignment.  notification.     reminder.
    failed           failed           failed
      │               └────────┬─────────┘
      ▼                        ▼
task.marked.failed ◀── user.unassigned
"""

from datetime import UTC, datetime
from random import Random

from participants.chassis import dead_letters
from participants.chassis.handlers import Answer, On, Reaction, Step, Undo
from participants.chassis.messages import Fields, Message
from participants.chassis.saga import Saga
from participants.services import notification, reminders, tasks, users

_STEP_OF_FAILURE = {
    "user.assignment.failed": "assign_user",
    "notification.failed": "send_notification",
    "reminder.failed": "schedule_reminder",
}


def _event(topic: str) -> Answer:
    def answer(cause: Message, fields: Fields) -> Message:
        task_id = cause.body.get("task_id")
        about = {**cause.ids, "occurred_at": datetime.now(UTC).isoformat(), "task_id": task_id}
        return Message(topic, str(task_id), about | fields)

    return answer


def _unassigned(failure: Message, assignment: Fields) -> Message:
    why = {
        "failed_step": _STEP_OF_FAILURE[failure.topic],
        "compensation_reason": f"Downstream failure: {failure.body.get('reason')}",
    }
    return _event("user.unassigned")(failure, assignment | why)


def _marked_failed(cause: Message, _: Fields) -> Message:
    why = {
        "failed_step": _STEP_OF_FAILURE.get(cause.topic) or cause.body.get("failed_step"),
        "reason": cause.body.get("reason") or cause.body.get("compensation_reason"),
    }
    return _event("task.marked.failed")(cause, why)


def _example(random: Random) -> Fields:
    return {
        "task_id": f"task-{random.randrange(10**6):06}",
        "title": random.choice(["Renew the certificate", "Rotate the keys", "Test the backups"]),
        "assignee_id": random.choice(users.TEAM),
        "priority": random.choice(["low", "normal", "high"]),
    }


saga = Saga(
    "task_assignment",
    entry=Step(tasks.service, "create_task", on=[], rule=tasks.create, done=_event("task.created")),
    handlers=[
        Step(
            users.service,
            "assign_user",
            on=[On("task.created")],
            rule=users.assign,
            done=_event("user.assigned"),
            refused=_event("user.assignment.failed"),
        ),
        Step(
            notification.service,
            "send_notification",
            on=[On("user.assigned")],
            rule=notification.notify_assignee,
            done=_event("notification.sent"),
            refused=_event("notification.failed"),
        ),
        Step(
            reminders.service,
            "schedule_reminder",
            on=[On("notification.sent")],
            rule=reminders.schedule,
            done=_event("reminder.scheduled"),
            refused=_event("reminder.failed"),
        ),
        Reaction(tasks.service, "complete", on=[On("reminder.scheduled")], react=tasks.mark_completed),
        Undo(
            users.service,
            "assign_user",
            on=[On("notification.failed"), On("reminder.failed")],
            rule=users.unassign,
            undone=_unassigned,
        ),
        Undo(
            tasks.service,
            "create_task",
            on=[On("user.assignment.failed"), On("user.unassigned")],
            rule=tasks.mark_failed,
            undone=_marked_failed,
        ),
    ],
    dead_letter=dead_letters.inline,
    example=_example,
    final_topics=["task.marked.failed"],
)

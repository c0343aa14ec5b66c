version: 1
saga: task_assignment
id: saga_id
time: occurred_at
search: [task_id, correlation_id]
timeout: 15s
compensation_order: reverse
steps:
  - name: create_task
    consumer: participants.tasks
    completed: task.created
    compensated: task.marked.failed
  - name: assign_user
    consumer: participants.users
    completed: {topic: user.assigned, result: assignment_id}
    failed: {topic: user.assignment.failed, error: reason}
    compensated: user.unassigned
  - name: send_notification
    consumer: participants.notification
    completed: notification.sent
    failed: {topic: notification.failed, error: reason}
  - name: schedule_reminder
    consumer: participants.reminders
    completed: reminder.scheduled
    failed: {topic: reminder.failed, error: reason}
dead_letters:
  - topic: saga.compensation.failed
    format: inline
    error: compensation_error
    added: [compensation_error, requires_manual_intervention]

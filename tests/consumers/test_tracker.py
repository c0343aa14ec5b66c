"""Which groups the tracker asks, when, and what it says of the ones that it cannot see."""

from saga_monitor.kafka.consumer_groups import FORBIDDEN
from saga_monitor.services.consumers.positions import consumers_of
from saga_monitor.services.definitions import active_definitions, group_id
from saga_monitor.store.models import ConsumerGroup, OutboxMessage


def test_unrelated_groups_are_asked_once_a_pass_and_monitors_never(groups):
    groups.members = {f"other-{number}": True for number in range(200)}
    for name in ("payments", group_id(), "saga-monitor-0123456789ab"):
        groups.start(name)
    groups.run_for(28)
    assert (groups.asked.pop("payments"), set(groups.asked.values()), len(groups.asked)) == (14, {1}, 200)
    assert list(ConsumerGroup.objects.values_list("name", flat=True)) == consumers_of("pay").groups == ["payments"]
    groups.run_for(4)
    assert groups.asked["other-0"] == 2


def test_a_new_group_is_found_with_its_first_commit_and_dropped_with_its_offsets(groups):
    groups.members["other"] = True
    groups.run_for(2)
    groups.members["payments"] = True
    groups.run_for(6)
    groups.start("payments")
    groups.run_for(2)
    assert consumers_of("pay").groups == ["payments"]

    groups.delete("payments")
    groups.run_for(2)
    assert (consumers_of("pay").groups, ConsumerGroup.objects.count()) == ([], 0)


def test_a_send_that_waits_for_offsets_gets_a_pass_at_once(groups, app):
    [letter] = app.failed_refunds()
    groups.members["other"] = True
    groups.run_for(20)
    app.clock.now += 1
    app.post(f"/dead-letters/{letter}/retry", 202)
    requested_at = OutboxMessage.objects.get().requested_at
    groups.tracker.refresh(active_definitions())
    assert consumers_of("refund").checked_at < requested_at

    OutboxMessage.objects.update(awaits_offsets=True)
    groups.tracker.refresh(active_definitions())
    assert consumers_of("refund").checked_at >= requested_at


def test_a_group_that_cannot_be_read_is_a_problem_for_every_topic(groups):
    groups.members["secret"] = True
    groups.problems["secret"] = FORBIDDEN
    groups.run_for(40)
    assert consumers_of("pay").problem == f"The offsets of the consumer group secret cannot be read. {FORBIDDEN}"
    assert groups.asked["secret"] == 1


def test_a_pass_is_recorded_with_its_problem_when_kafka_does_not_answer(groups, app):
    groups.start("payments")
    groups.run_for(2)
    groups.outage = "Kafka is down"
    app.ingesting = False
    groups.run_for(2)
    listed = consumers_of("pay")
    assert (listed.groups, listed.problem, listed.checked_at) == (["payments"], "Kafka is down.", app.clock.now)

from collections import defaultdict

from hypothesis import given, settings
from hypothesis import strategies as st

from saga_monitor.domain.record import Record
from saga_monitor.kafka.time_order import TimeOrder

A, B, C = PARTITIONS = ("a", 0), ("b", 0), ("c", 0)
ROOMY = 1 << 30


def order_of(budget=ROOMY, **topics_by_type):
    return TimeOrder(topics_by_type or {"one": "abc"}, budget)


def fetch(order, partition, times, start=0, *, behind=False, value=None):
    records = [Record(*partition, offset, time, value=value) for offset, time in enumerate(times, start)]
    order.add(partition, records, start + len(records), behind=behind)


def steps(order, now=0.0):
    while released := order.release(now):
        yield [record for fetched in released for record in fetched.records]


def times(order, now=0.0):
    return sorted(record.time for step in steps(order, now) for record in step)


def test_a_backlog_comes_in_steps_that_do_not_overlap_in_time():
    order = order_of()
    fetch(order, A, range(0, 3000, 3))
    fetch(order, B, range(1, 3000, 30))
    spans = [sorted(record.time for record in step) for step in steps(order)]
    assert len(spans) == 10
    assert [time for span in spans for time in span] == sorted([*range(0, 3000, 3), *range(1, 3000, 30)])


def test_nothing_passes_the_last_record_of_a_partition_that_kafka_has_more_of():
    order = order_of()
    fetch(order, A, [1, 5, 9])
    fetch(order, B, [2, 6], behind=True)
    assert times(order) == [1, 2, 5, 6]
    fetch(order, B, [7], start=2)
    assert times(order) == [7, 9]


def test_live_traffic_is_not_held_back():
    order = order_of()
    fetch(order, A, [9])
    fetch(order, B, [1])
    assert len(order.release(0)) == 2
    assert not order.has_backlog


def test_a_silent_partition_is_waited_for_a_second_and_a_revoked_one_not_at_all():
    order = order_of()
    order.expect([A, B, C])
    order.expect([C], behind=False)
    fetch(order, A, [1])
    assert (times(order, 10), times(order, 10.9), times(order, 11.1)) == ([], [], [1])


def test_past_its_budget_it_waits_for_no_partition():
    order = order_of(budget=10_000)
    order.expect([B])
    fetch(order, A, range(1000))
    assert order.is_full
    assert times(order)
    assert not order.is_full


def test_one_types_history_does_not_starve_another_type_or_their_shared_topic():
    order = order_of(old="ac", live="bc")
    fetch(order, A, range(100_000), behind=True)
    fetch(order, B, [10**9])
    fetch(order, C, [10**9])
    early = {fetched.partition_id for _ in range(4) for fetched in order.release(0)}
    assert early == {A, B, C}


def test_a_step_of_large_records_is_short():
    order = order_of()
    fetch(order, A, range(50), value=bytes(1 << 20))
    assert {len(step) for step in steps(order)} <= {1, 2, 3}


def test_an_end_past_the_last_record_is_told_with_it_and_not_before():
    order = order_of()
    fetch(order, A, range(150))
    order.add(A, [], 152, behind=False)
    assert [fetched.end for _ in range(3) for fetched in order.release(0)] == [100, 152]


_ACTIONS = st.tuples(
    st.sampled_from(["fetch", "fetch", "release", "release", "rebalance", "pause"]),
    st.sampled_from(PARTITIONS),
    st.integers(1, 250),
    st.integers(1, 997),
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(_ACTIONS, max_size=40), st.sampled_from([50_000, ROOMY]))
def test_each_partition_comes_out_whole_and_in_order_whatever_its_timestamps(actions, budget):
    order = order_of(budget, one="ab", other="bc")
    given_out, next_fetch, furthest = defaultdict(list), defaultdict(int), defaultdict(int)

    def release(now):
        released = order.release(now)
        for partition, records, end, _ in released:
            given_out[partition] += [record.offset for record in records]
            assert end == len(given_out[partition])
        return released

    for action, partition, count, stride in actions:
        if action == "fetch":
            start, next_fetch[partition] = next_fetch[partition], next_fetch[partition] + count
            fetch(order, partition, [n * stride % 1000 for n in range(count)], start, behind=bool(stride % 2))
            furthest[partition] = max(furthest[partition], next_fetch[partition])
        elif action == "release":
            release(0)
        else:
            next_fetch[partition] = len(given_out[partition])
            if action == "pause":
                order.forget([partition])
                furthest[partition] = next_fetch[partition]
            order.expect([partition])
    order.expect(PARTITIONS, behind=False)
    while release(0):
        pass
    assert [given_out[partition] for partition in PARTITIONS] == [
        list(range(furthest[partition])) for partition in PARTITIONS
    ]

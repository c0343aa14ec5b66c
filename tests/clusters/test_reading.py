"""What real clusters do to a reader."""

import time

from confluent_kafka import TopicPartition

from harness.servers import wait_until
from tests.clusters.shop import wait_for_completed

CODECS = ("none", "gzip", "snappy", "lz4", "zstd")
GAP = "saga_monitor_gap_records_total"


def test_every_compression_codec_is_read(shop):
    for codec in CODECS:
        # A producer sends uncompressed what would not shrink.
        value = {"order_id": codec, "status": "PAID", "padding": "x" * 5000}
        shop.send(shop.events, value, shop.producer({"compression.type": codec}))
    with shop.monitor() as monitor:
        monitor.start("up")
        wait_for_completed(monitor, *CODECS)


def test_aborted_records_do_not_count_and_the_lag_reaches_zero(shop):
    producer = shop.producer({"transactional.id": shop.prefix})
    producer.init_transactions(60)

    def transact(order_id, end):
        producer.begin_transaction()
        shop.pay(order_id, producer)
        end(60)

    transact("aborted-before", producer.abort_transaction)
    transact("committed-before", producer.commit_transaction)
    with shop.monitor() as monitor:
        monitor.start("up")
        wait_for_completed(monitor, "committed-before")

        producer.begin_transaction()
        shop.pay("aborted-while-open", producer)
        shop.pay("behind-the-open-one")
        wait_until(lambda: monitor.metric("saga_monitor_lag_records", topic=shop.events) >= 2)
        producer.abort_transaction(60)
        transact("committed", producer.commit_transaction)
        transact("aborted-last", producer.abort_transaction)

        wait_for_completed(monitor, "committed-before", "behind-the-open-one", "committed")
        wait_until(lambda: monitor.metric("saga_monitor_lag_records", topic=shop.events) == 0)
        monitor.wait_until_ready()
        assert monitor.metric("saga_monitor_records_total", topic=shop.events) == 3
        assert monitor.metric(GAP, topic=shop.events) == 0


def test_a_recreated_topic_is_read_again_whether_or_not_the_monitor_saw_it_go(shop):
    def recreate_with(*order_ids):
        shop.kafka.delete_topics(shop.events)
        shop.kafka.create_topics(shop.events, partitions=1)
        producer = shop.producer()
        assert [shop.pay(order_id, producer) for order_id in order_ids] == list(range(len(order_ids)))

    shop.pay("a1")
    shop.pay("a2")
    with shop.monitor() as monitor:
        up = monitor.start("up")
        wait_for_completed(monitor, "a1", "a2")
        recreate_with("b1", "b2", "b3")
        wait_for_completed(monitor, "a1", "a2", "b1", "b2", "b3")
        up.stop()
        recreate_with("c1", "c2", "c3", "c4")
        monitor.start("up")
        wait_for_completed(monitor, "a1", "a2", "b1", "b2", "b3", "c1", "c2", "c3", "c4")
        assert monitor.metric("saga_monitor_records_total", topic=shop.events) == 9


def test_records_that_retention_removed_unread_are_reported_as_a_gap(shop):
    def remove_up_to(topic, offset):
        for deletion in (admin := shop.kafka.admin()).delete_records([TopicPartition(topic, 0, offset + 1)]).values():
            deletion.result()
        admin.poll(0)

    remove_up_to(shop.events, shop.pay("gone-before-the-first-read"))
    shop.pay("first")
    shop.send(shop.commands, {"order_id": "first"})
    with shop.monitor() as monitor:
        up = monitor.start("up")
        wait_for_completed(monitor, "first")
        wait_until(lambda: monitor.metric("saga_monitor_records_total", topic=shop.commands) == 1)
        assert monitor.metric(GAP) == 0
        up.stop()

        remove_up_to(shop.events, max(shop.pay(f"lost-{n}") for n in range(3)))
        shop.pay("last")
        remove_up_to(shop.commands, max(shop.send(shop.commands, {"order_id": f"lost-{n}"}) for n in range(2)))
        monitor.start("up")
        wait_for_completed(monitor, "first", "last")
        monitor.wait_until_ready()
        wait_until(lambda: monitor.metric(GAP) >= 5)
        assert [monitor.metric(GAP, topic=topic) for topic in (shop.events, shop.commands)] == [3, 2]


def test_since_limits_the_first_read_and_no_later_one(shop):
    long_ago = int(time.time() - 3 * 3600) * 1000
    shop.pay("old", timestamp=long_ago)
    shop.send(shop.commands, {"order_id": "old"}, timestamp=long_ago)
    shop.pay("recent")
    with shop.monitor() as monitor:
        up = monitor.start("up", "--since", "1h")
        monitor.wait_until_ready()
        wait_for_completed(monitor, "recent")
        up.stop()
        shop.pay("old-but-unread", timestamp=long_ago)
        monitor.start("up", "--since", "1h")
        wait_for_completed(monitor, "recent", "old-but-unread")
        assert monitor.metric(GAP) == 0


def test_a_prefix_keeps_environments_apart_and_a_topic_may_appear_later(shop):
    staging = f"{shop.prefix}staging."
    shop.pay("in-production")
    with shop.monitor(TOPIC_PREFIX=staging) as monitor:
        monitor.start("up")
        monitor.wait_until_ready()
        shop.kafka.create_topics(f"{staging}events", partitions=1)
        shop.send(f"{staging}events", {"order_id": "in-staging", "status": "PAID"})
        wait_for_completed(monitor, "in-staging")

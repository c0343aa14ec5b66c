import json
import shutil
from collections import Counter

import pytest

from harness.servers import wait_until
from saga_monitor.config.definition_files import load_definitions
from tests.sample_cases import LIVE_CASES


def with_prefix(record, prefix):
    """A dead letter names its original's topic, which has the prefix too."""
    value, headers = record.value, list(record.headers)
    if record.topic == "saga.dlq":
        letter = json.loads(value)
        value = json.dumps(letter | {"original_topic": prefix + letter["original_topic"]}).encode()
    headers = [(name, prefix.encode() + it if name.endswith("original-topic") else it) for name, it in headers]
    return {"value": value, "key": record.key, "headers": headers, "timestamp": record.timestamp}


@pytest.mark.parametrize("kind", ["embedded", "sqlite", "servers"])
def test_the_cases_give_their_sagas_though_a_reader_is_killed_midway(make_world, kind):
    world = make_world(kind)
    for case in LIVE_CASES:
        shutil.copytree(case.definitions, world.definitions, dirs_exist_ok=True)
    records = [record for case in LIVE_CASES for record in case.records()]
    expected = {key: saga for case in LIVE_CASES for key, saga in case.expected().items()}
    world.create(*{topic for definition in load_definitions(world.definitions) for topic in definition.topics})
    world.start(ingest=2)

    def produce(part):
        for record in part:
            topic = world.prefix + record.topic
            world.producer.produce(topic, partition=record.partition, **with_prefix(record, world.prefix))
        assert world.producer.flush(60) == 0

    produce(records[0::3])
    wait_until(world.api.sagas, "the first sagas")
    produce(records[1::3])
    victim = world.roles["ingest" if world.split else "up"][0]
    victim.kill()
    produce(records[2::3])
    if not world.split:
        victim.start().wait_for_http(f"{world.monitor.url}/healthz")

    wait_until(lambda: world.monitor.metric("saga_monitor_records_total") >= len(records), "every record")
    wait_until(lambda: world.api.sagas() == expected, "the expected sagas")
    assert len(expected) == 180
    assert world.monitor.metric("saga_monitor_records_total", outcome="matched") == len(records)
    assert world.monitor.metric("saga_started_total") == len(expected)
    states = Counter(saga["state"] for saga in expected.values())
    assert world.monitor.metric("saga_in_flight", state="compensating") == states["compensating"]
    assert world.monitor.metric("saga_stuck_count") == sum(saga["stuck"] for saga in expected.values())
    assert world.monitor.metric("saga_dead_letters", status="open") == sum(s["dead_letters"] for s in expected.values())
    wait_until(lambda: world.monitor.metric("saga_monitor_lag_records") == 0, "no lag")

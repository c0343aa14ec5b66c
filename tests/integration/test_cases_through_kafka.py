import json
import shutil
from collections import Counter

import pytest

from harness.servers import wait_until
from saga_monitor.config.definition_files import load_definitions
from tests.support.cases import LIVE_CASES


def with_prefix(record, prefix):
    """A dead letter names its original's topic, which has the prefix too."""
    value, headers = record.value, list(record.headers)
    if record.topic == "saga.dlq":
        letter = json.loads(value)
        value = json.dumps(letter | {"original_topic": prefix + letter["original_topic"]}).encode()
    headers = [(name, prefix.encode() + it if name.endswith("original-topic") else it) for name, it in headers]
    return {"value": value, "key": record.key, "headers": headers, "timestamp": record.timestamp}


@pytest.mark.parametrize(
    "kind",
    [
        "embedded",
        pytest.param("sqlite", marks=pytest.mark.external),
        pytest.param("servers", marks=pytest.mark.external),
    ],
)
@pytest.mark.slow
def test_the_cases_give_their_sagas_though_a_reader_is_killed_midway(make_deployment, kind):
    deployment = make_deployment(kind)
    for case in LIVE_CASES:
        shutil.copytree(case.definitions, deployment.definitions, dirs_exist_ok=True)
    records = [record for case in LIVE_CASES for record in case.records()]
    expected = {key: saga for case in LIVE_CASES for key, saga in case.expected().items()}
    deployment.create(
        *{topic for definition in load_definitions(deployment.definitions) for topic in definition.topics}
    )
    deployment.start(ingest=2)

    def produce(part):
        for record in part:
            topic = deployment.prefix + record.topic
            deployment.producer.produce(topic, partition=record.partition, **with_prefix(record, deployment.prefix))
        assert deployment.producer.flush(60) == 0

    produce(records[0::3])
    wait_until(deployment.api.sagas, "the first sagas")
    produce(records[1::3])
    victim = deployment.roles["ingest" if deployment.split else "up"][0]
    victim.kill()
    produce(records[2::3])
    if not deployment.split:
        victim.start().wait_for_http(f"{deployment.monitor.url}/healthz")

    wait_until(lambda: deployment.monitor.metric("saga_monitor_records_total") >= len(records), "every record")
    wait_until(lambda: deployment.api.sagas() == expected, "the expected sagas")
    assert len(expected) == 180
    assert deployment.monitor.metric("saga_monitor_records_total", outcome="matched") == len(records)
    assert deployment.monitor.metric("saga_started_total") == len(expected)
    states = Counter(saga["state"] for saga in expected.values())
    assert deployment.monitor.metric("saga_in_flight", state="compensating") == states["compensating"]
    assert deployment.monitor.metric("saga_stuck_count") == sum(saga["stuck"] for saga in expected.values())
    assert deployment.monitor.metric("saga_dead_letters", status="open") == sum(
        s["dead_letters"] for s in expected.values()
    )
    wait_until(lambda: deployment.monitor.metric("saga_monitor_lag_records") == 0, "no lag")

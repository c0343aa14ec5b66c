"""Scripts the records that the services produce in each saga of `definitions/payment.yaml`."""

import json
from pathlib import Path
from random import Random
from typing import NamedTuple

DEFINITIONS = Path(__file__).with_name("definitions")
SAGA_TYPE = "payment"
TIMEOUT_SECONDS = 3
TOPICS = ("commands", "undoings", "replies", "dead")
PARTITIONS = 3
FINAL_LABELS = ("shipped", "released")

# An ordinary pause between records is well within the timeout, and a slow one is well past it.
_PAUSE_SECONDS = (0.02, 0.4)
_SLOW_SECONDS = TIMEOUT_SECONDS + 2

_COMMAND_TOPICS = {"reserve": "commands", "charge": "commands", "ship": "commands", "release": "undoings"}
# Each scenario has its percentage of the sagas.
# `dead` dead-letters the last command and waits for its retry. `slow` lets the timeout pass.
_SCENARIOS = {
    "reserve reserved charge charged ship shipped": 66,
    "reserve reserved charge declined release released": 16,
    "reserve reserved charge dead charged ship shipped": 5,
    "reserve reserved charge declined release dead released": 5,
    "reserve reserved charge declined release dead dead released": 2,
    "reserve reserved charge slow charged ship shipped": 2,
    "reserve reserved charge": 2,
    "reserve reserved charge declined release": 2,
}


class ScriptedRecord(NamedTuple):
    """One record of a saga's script. `label` is its word in the scenario."""

    topic: str
    value: bytes
    label: str
    pause: float
    """Seconds after Kafka acknowledged the record before it."""
    retries: int
    """How many retries must have reached the service first."""


def saga_id(number: int) -> str:
    return f"pay-{number:07}"


def script(seed: int, number: int) -> list[ScriptedRecord]:
    """Pick a scenario for the saga with this number, and return its records. The seed decides both."""
    random = Random(f"{seed}/{number}")
    [scenario] = random.choices(list(_SCENARIOS), list(_SCENARIOS.values()))
    records = []
    letters = 0
    delay = 0.0
    command: dict[str, object] = {}
    for label in scenario.split():
        if label == "slow":
            delay = _SLOW_SECONDS
            continue
        if label == "dead":
            topic = "dead"
            value = command | {"error": "The gateway is down"}
        else:
            topic = _COMMAND_TOPICS.get(label, "replies")
            value = {"id": saga_id(number), "say": label}
        if label in _COMMAND_TOPICS:
            command = {"topic": topic, "value": value}
        pause = delay + random.uniform(*_PAUSE_SECONDS)
        records.append(ScriptedRecord(topic, json.dumps(value).encode(), label, pause, letters))
        if label == "dead":
            letters += 1
        delay = 0
    return records

"""Scripts the records that the services produce in each saga of `definitions/payment.yaml`."""

import json
from pathlib import Path
from random import Random
from typing import NamedTuple

DEFINITIONS = Path(__file__).with_name("definitions")
SAGA_TYPE = "payment"
TIMEOUT_SECONDS = 3
TOPICS = ("commands", "undoings", "replies", "dead", "payouts", "receipts")
PARTITIONS = 3
FINAL_LABELS = ("shipped", "released", "paid")
NO_PROGRESS_LABELS = ("dead", "note", "recharged")
LARGE_BYTES = (200_000, 600_000)
"""The least and the most that a large record is padded with."""
LARGE_NOTES = 24
"""So many large records are more than one batch of ingest holds, or one read of the store."""

# An ordinary pause between records is well within the timeout, and a slow one is well past it.
_PAUSE_SECONDS = (0.02, 0.4)
_SLOW_SECONDS = TIMEOUT_SECONDS + 2

_COMMAND_TOPICS = {"reserve": "commands", "charge": "commands", "ship": "commands", "release": "undoings"}
# Each scenario has its percentage of the sagas.
# `dead` dead-letters the last command and waits for its retry. `slow` lets the timeout pass.
# `recharged` is a further charge: the first gives a finding, and the second makes it grow.
# A `note` matches only from the version of the definition that its edition names.
_SCENARIOS = {
    "reserve reserved charge charged ship shipped": 44,
    "reserve reserved note charge charged ship shipped": 20,
    "reserve reserved charge charged ship shipped recharged": 1,
    "reserve reserved charge charged ship shipped recharged slow recharged": 1,
    "reserve reserved charge declined release released": 16,
    "reserve reserved charge dead charged ship shipped": 5,
    "reserve reserved charge declined release dead released": 5,
    "reserve reserved charge declined release dead dead released": 2,
    "reserve reserved charge slow charged ship shipped": 2,
    "reserve reserved charge": 2,
    "reserve reserved charge declined release": 2,
}
_EDITIONS = (1, 1, 2, 3, 4, 5, 6)
# In a large saga the notes and the dead-lettered command are large. The first comes early, for a short run's sake.
_LARGE_SCENARIO = f"reserve reserved {'note ' * LARGE_NOTES}charge dead charged ship shipped"
_LARGE_LABELS = ("note", "charge")
_FIRST_LARGE = 30
_LARGE_EVERY = 500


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
    is_large = number % _LARGE_EVERY == _FIRST_LARGE
    records: list[ScriptedRecord] = []
    letters = 0
    delay = 0.0
    command: dict[str, object] = {}
    for label in (_LARGE_SCENARIO if is_large else scenario).split():
        if label == "slow":
            delay = _SLOW_SECONDS
            continue
        if label == "dead":
            topic = "dead"
            value = command | {"error": "The gateway is down"}
        else:
            topic = _COMMAND_TOPICS.get(label, "replies")
            value = {"id": saga_id(number), "say": label}
        if label == "note":
            value["edition"] = random.choice(_EDITIONS)
        elif label in ("charged", "recharged"):
            value |= {"say": "charged", "receipt": len(records)}
        if is_large and label in _LARGE_LABELS:
            value["scan"] = random.randbytes(random.randint(*LARGE_BYTES) // 2).hex()
        if label in _COMMAND_TOPICS:
            command = {"topic": topic, "value": value}
        pause = 0 if label == "note" else delay + random.uniform(*_PAUSE_SECONDS)
        records.append(ScriptedRecord(topic, json.dumps(value).encode(), label, pause, letters))
        if label == "dead":
            letters += 1
        delay = 0
    return records

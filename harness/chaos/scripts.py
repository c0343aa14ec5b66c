"""What the services will say in each saga of `definitions/payment.yaml`."""

import json
from pathlib import Path
from random import Random
from typing import NamedTuple

DEFINITIONS = Path(__file__).with_name("definitions")
SAGA_TYPE = "payment"
TIMEOUT_SECONDS = 3
TOPICS = ("commands", "undoings", "replies", "dead")
PARTITIONS = 3
LAST_WORDS = ("shipped", "released")

_COMMAND_TOPICS = {"reserve": "commands", "charge": "commands", "ship": "commands", "release": "undoings"}
# `dead` dead-letters the last command and waits for its retry. `slow` lets the timeout pass.
_PLOTS = {
    "reserve reserved charge charged ship shipped": 66,
    "reserve reserved charge declined release released": 16,
    "reserve reserved charge dead charged ship shipped": 5,
    "reserve reserved charge declined release dead released": 5,
    "reserve reserved charge declined release dead dead released": 2,
    "reserve reserved charge slow charged ship shipped": 2,
    "reserve reserved charge": 2,
    "reserve reserved charge declined release": 2,
}


class Move(NamedTuple):
    topic: str
    value: bytes
    say: str
    pause: float
    """Seconds after Kafka took the move before it."""
    retries: int
    """How many retries must have reached the service first."""


def saga_id(number: int) -> str:
    return f"pay-{number:07}"


def script(seed: int, number: int) -> list[Move]:
    random = Random(f"{seed}/{number}")
    [plot] = random.choices(list(_PLOTS), list(_PLOTS.values()))
    moves, letters, delay = [], 0, 0.0
    command: dict[str, object] = {}
    for say in plot.split():
        if say == "slow":
            delay = TIMEOUT_SECONDS + 2
            continue
        topic = "dead" if say == "dead" else _COMMAND_TOPICS.get(say, "replies")
        value = command | {"error": "The gateway is down"} if say == "dead" else {"id": saga_id(number), "say": say}
        if say in _COMMAND_TOPICS:
            command = {"topic": topic, "value": value}
        moves.append(Move(topic, json.dumps(value).encode(), say, delay + random.uniform(0.02, 0.4), letters))
        letters, delay = letters + (say == "dead"), 0
    return moves

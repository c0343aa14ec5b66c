"""Runs `discover` and then `replay`, and counts the sagas whose state is right."""

import json
import random
from pathlib import Path

from msgspec.structs import replace

from saga_monitor.config.dumps import read_dump
from saga_monitor.discovery.drafting import draft_definitions
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.replay import Replay

CASES = Path(__file__).parents[1] / "cases"
CASE_NAMES = sorted(path.name for path in CASES.iterdir() if path.is_dir() and path.name != "rule-edges")
NOW = 4_000_000_000_000_000


def case(name):
    """Its records, and each saga's right state by id."""
    expected = [json.loads(line) for line in (CASES / name / "expected.jsonl").read_text().splitlines()]
    return list(read_dump(CASES / name / "traffic.jsonl", NOW)), {saga["id"]: saga["state"] for saga in expected}


def discovered(records):
    return [draft.definition for draft in draft_definitions(records)]


def states(definitions, records):
    """Each id's states: more than one where several types claim it."""
    found = {}
    for saga in Replay(Catalog(definitions), records).sagas(NOW):
        found.setdefault(saga["id"], []).append(saga["state"])
    return found


def right_share(records, expected):
    """A saga is right when just one type claims it, under its id and in its state. An invented one is wrong."""
    found = states(discovered(records), records)
    return sum(found.get(saga_id) == [state] for saga_id, state in expected.items()) / len({*expected, *found})


class Nonsense:
    """Renames topics, fields and headers. With `values` also every text that has no digit, sentences included."""

    def __init__(self, seed, *, values):
        self._random, self._values, self._names = random.Random(seed), values, {}

    def records(self, records):
        self._topics = {record.topic for record in records}
        return [
            replace(
                record,
                topic=self._name(record.topic),
                value=record.value and json.dumps(self._value(json.loads(record.value))).encode(),
                headers=tuple(self._header(name, data) for name, data in record.headers),
            )
            for record in records
        ]

    def _name(self, name):
        if name not in self._names:
            self._names[name] = "".join(self._random.choice("bgjkmqvxz") + self._random.choice("aiu") for _ in range(5))
        return self._names[name]

    def _header(self, name, data):
        # A framework's own headers are not the team's to name.
        kept = name.startswith("kafka_")
        text = data.decode("utf-8", "surrogateescape")
        renamed = text if kept and text not in self._topics else self._value(text)
        return name if kept else self._name(name), renamed.encode("utf-8", "surrogateescape")

    def _value(self, value):
        if isinstance(value, dict):
            return {self._name(name): self._value(item) for name, item in value.items()}
        if isinstance(value, list):
            return [self._value(item) for item in value]
        if not isinstance(value, str) or not value:
            return value
        if value.startswith("{"):
            return json.dumps(self._value(json.loads(value)))
        wordy = self._values and not any(character.isdigit() for character in value)
        return self._name(value) if wordy or value in self._topics else value


def disguises(records, seed=0):
    return {
        "plain": records,
        "names renamed": Nonsense(seed, values=False).records(records),
        "values too": Nonsense(seed, values=True).records(records),
    }

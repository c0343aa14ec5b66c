"""Seeded traffic of invented teams. Each seed draws a style, a saga, a size, a failure rate and some untidiness.

The right state of each saga follows from what was played, and not from the monitor's rules.
"""

import json
import random
import uuid
from dataclasses import dataclass

from saga_monitor.domain.record import Record
from saga_monitor.domain.times import iso

START = 1_770_000_000_000
# Service, command, success, failure, undo, undone.
WORK = [
    line.split()
    for line in (
        "seat hold held unavailable free freed",
        "wallet charge charged declined refund refunded",
        "licence issue issued denied revoke revoked",
        "courier book booked rejected cancel cancelled",
        "quota allocate allocated exceeded release released",
        "account open opened failed close closed",
        "invoice post posted invalid reverse reversed",
        "server provision provisioned errored destroy destroyed",
        "coupon redeem redeemed expired restore restored",
    )
]
STYLES = ("topic each", "service topics", "one topic", "headers", "status replies", "nameless", "snapshots", "shapes")
ID_PLACES = ("value", "nested", "key", "long key", "header", "two names", "replaced")
PARTS = ("command", "success", "failure", "undo", "undone")


@dataclass
class Step:
    words: list
    fails: bool
    undoable: bool


class Team:
    def __init__(self, seed, **fixed):
        self.random = pick = random.Random(seed)
        drawn = {
            "style": pick.choice(STYLES),
            "id_place": pick.choice(ID_PLACES[:-1]),
            "commands": pick.random() < 0.5,
            "ends": pick.random() < 0.5,
            "shape": pick.choice(("line", "line", "line", "parallel", "optional", "one_of")),
            "sagas": pick.choice((30, 60, 150, 300)),
            "failing": pick.choice((0.15, 0.3, 0.5)),
            "reasons": pick.random() < 0.7,
            "repeats": pick.choice((0, 0, 0.03)),
            "retries": pick.choice((0, 0, 0.1)),
            "gap": pick.choice((50, 2000, 20000)),
        }
        self.traits = drawn | fixed
        if self.traits["style"] in ("status replies", "nameless"):
            self.traits["commands"] = True
        if self.traits["style"] in ("nameless", "snapshots") and self.traits["shape"] == "parallel":
            self.traits["shape"] = "line"
        if not self.traits["commands"]:
            self.traits["retries"] = 0
        vars(self).update(self.traits)
        count = pick.randint(3, 5) + (self.shape != "line")
        self.steps = [Step(words, pick.random() < 0.8, pick.random() < 0.8) for words in pick.sample(WORK, count)]
        self.steps[0].undoable = self.steps[-1].fails = True
        self.steps[0].fails &= self.commands
        self.records, self.expected = [], {}
        for number in range(self.sagas):
            self._begin(number)
            self.expected[self.saga_id] = self._play()
            self._send("heartbeats", None, {"host": f"node-{number % 3}", "load": pick.random()}, {})

    def _begin(self, number):
        pick = self.random
        self.now = START + number * self.gap + pick.randrange(self.gap)
        self.saga_id = str(70_000 + number) if self.id_place == "long key" or self.sagas == 60 else self._uuid()
        self.second_id, self.sent = self._uuid(), 0
        self.data = {"buyer": f"b-{pick.randrange(self.sagas // 3)}", "currency": pick.choice(("EUR", "USD", "CHF"))}

    def _uuid(self):
        return str(uuid.UUID(int=self.random.getrandbits(128), version=4))

    def _stages(self):
        stages = [[step] for step in self.steps]
        if self.shape == "parallel":
            stages[1:3] = [self.steps[1:3]]
        elif self.shape == "one_of":
            del stages[self.random.choice((1, 2))]
        elif self.shape == "optional" and self.random.random() < 0.5:
            del stages[1]
        return stages

    def _play(self):
        pick, stages = self.random, self._stages()
        fate = pick.random()
        failing = pick.choice([s for stage in stages for s in stage if s.fails]) if fate < self.failing else None
        silent = pick.choice(stages[0 if self.commands else 1 :])[0] if fate > 0.92 else None
        done = []
        for number, stage in enumerate(stages):
            for step in stage if self.commands else ():
                self._say(step, "command", wait=pick.randint(1, 4) if len(stage) > 1 else None)
            for step in pick.sample(stage, len(stage)):
                if step is failing:
                    self._say(step, "failure")
                elif step is not silent:
                    if step.fails and len(stage) == 1 and pick.random() < self.retries:
                        self._say(step, "failure")
                        self._say(step, "command")
                    self._say(step, "success")
                    done.append(step)
            if silent in stage:
                return "started" if number == 0 or (len(done) == 1 and not self.commands) else "pending"
            if failing in stage:
                return self._roll_back([step for step in reversed(done) if step.undoable])
        if self.ends:
            self._say(None, "success")
        return "completed"

    def _roll_back(self, steps):
        silent = self.random.choice(steps) if steps and self.random.random() < 0.12 else None
        for step in steps:
            if self.commands:
                self._say(step, "undo")
            if step is silent:
                return "compensating"
            self._say(step, "undone")
        if self.ends and self.commands:
            self._say(None, "failure")
        return "failed"

    def _say(self, step, part, wait=None):
        self.now += wait or self.random.randint(5, 900)
        words = step.words if step else ["purchase", "", "finished", "aborted"]
        topic, value, headers = self._wording(words[0], words[PARTS.index(part) + 1], part, step is None)
        value |= {"eventId": self._uuid(), "at": iso(self.now * 1000)}
        if self.sent == 0 or part == "command" or self.style == "snapshots":
            value |= self.data
        if part == "failure" and self.reasons:
            value["why"] = self.random.choice(("no capacity left", "the partner said no", "limit reached"))
        if part == "success" and self.style != "snapshots":
            value["region"] = self.random.choice(("north", "south"))
        key = self._place_id(topic, value, headers)
        for _ in range(1 + (self.random.random() < self.repeats)):
            self._send(topic, key, value, headers)
        self.sent += 1

    def _wording(self, service, verb, part, own):
        side = "in" if part in ("command", "undo") else "out"
        name = service.title() + verb.title()
        if self.style == "topic each" or (own and self.style in ("status replies", "nameless")):
            return f"{service}.{verb}", {}, {}
        if self.style == "service topics":
            return f"{service}-{side}", {"kind": name}, {}
        if self.style == "one topic":
            return "bus", {"meta": {"name": name, "origin": service}}, {}
        if self.style == "headers":
            return service, {}, {"__TypeId__": f"com.acme.{name}"}
        if self.style == "snapshots":
            return "db.purchases", {"phase": f"{service}_{verb}".upper()}, {}
        if self.style == "shapes":
            return f"{service}-{side}", {f"{verb}Count": 1}, {}
        if side == "in":
            return f"{service}-in", {"do": verb}, {}
        if self.style == "nameless":
            return "answers", {"good": part != "failure"}, {}
        return "answers", {"from": service, "code": {"success": "OK", "failure": "KO", "undone": "UNDONE"}[part]}, {}

    def _place_id(self, topic, value, headers):
        """Puts the id in its place, and gives the key."""
        if self.id_place == "long key":
            return int(self.saga_id).to_bytes(8, "big")
        if self.id_place == "key":
            return self.saga_id.encode()
        if self.id_place == "header":
            headers["x-flow"] = self.saga_id
        elif self.id_place == "nested":
            value["context"] = {"ref": self.saga_id}
        elif self.id_place == "replaced":
            value |= {"ref": self.saga_id} if self.sent < 2 else {}
            value |= {"parcel": self.second_id} if self.sent > 0 else {}
        else:
            value["ref" if self.id_place == "value" or len(topic) % 2 else "purchaseNo"] = self.saga_id
        return self.data["buyer"].encode()

    def _send(self, topic, key, value, headers):
        pairs = tuple((name, text.encode()) for name, text in headers.items())
        data = json.dumps(value).encode()
        self.records.append(Record(topic, 0, len(self.records), self.now * 1000, key, data, pairs, self.now))

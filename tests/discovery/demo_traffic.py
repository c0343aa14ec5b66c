"""The demo's own services and mix of faults, played on a clock that the test moves."""

import json
from random import Random

from participants.chassis import database
from participants.settings import DEFINITIONS
from participants.traffic import Traffic
from saga_monitor.config.definition_files import load_definitions
from saga_monitor.domain.record import Record
from tests.discovery.scoring import states
from tests.support.participants import InProcessServices


class _Recorder(InProcessServices):
    def __init__(self, folder, seed):
        super().__init__(database.connect(f"sqlite:///{folder}/participants-{seed}.db"))
        self.random = Random(seed)
        self.dump, self._stamp = [], 0

    def publish(self, message):
        self._stamp = max(self._stamp + self.random.randint(0, 6), int(self.now * 1000))
        headers = tuple((name, text.encode()) for name, text in message.headers.items())
        value = json.dumps(message.body).encode()
        self.dump.append(
            Record(
                message.topic, 0, len(self.dump), self._stamp * 1000, message.key.encode(), value, headers, self._stamp
            )
        )
        super().publish(message)


def demo_traffic(folder, seed, sagas):
    """Its records, and the state that the demo's own definitions give each saga."""
    recorder = _Recorder(folder, seed)
    traffic = Traffic(recorder.controls, seed=seed)
    for _ in range(sagas):
        traffic.start_one()
        recorder.run(seconds=1)
    recorder.engine.dispose()
    found = states(load_definitions(DEFINITIONS), recorder.dump)
    return recorder.dump, {saga_id: state for saga_id, (state,) in found.items()}

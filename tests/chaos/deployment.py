"""A monitor on real Kafka whose processes can be trapped."""

import signal
from contextlib import contextmanager

from harness.chaos.failpoints import Failpoints
from harness.servers import wait_until
from tests.support.deployment import PAYMENT, TOPICS, Deployment


class TrappedDeployment(Deployment):
    """Runs its dispatchers, the processes that send the outbox, with the chaos harness's traps set in them."""

    def __init__(self, folder, kafka, **stores):
        super().__init__(folder, kafka.address, kafka, **stores)
        self.failpoints = Failpoints(folder / "failpoints")
        self.dispatchers = []

    def open(self, work=1):
        (self.definitions / "payment.yaml").write_text(PAYMENT)
        self.create(*TOPICS)
        if self.split:
            self.dispatchers = [self.failpoints.instrument(self.monitor.process("work")).start() for _ in range(work)]
            self.ingest = self.monitor.start("ingest")
            self.monitor.start("web")
        else:
            self.dispatchers = [
                self.failpoints.instrument(self.monitor.process("up", "--port", self.monitor.port)).start()
            ]
        self.dispatchers[0].wait_for_http(f"{self.monitor.url}/readyz")

    def dead_letter(self, saga_id, topic):
        """Produce a command and its dead letter, and return the letter's id."""
        if topic == "release":
            self.send("declined", {"id": saga_id})
        self.send(topic, {"id": saga_id})
        self.send("dead", {"topic": self.prefix + topic, "value": {"id": saga_id}, "error": "down"})

        def letter():
            letters = self.api.items("/dead-letters")
            return next((each["id"] for each in letters if (each["saga"] or {}).get("id") == saga_id), None)

        return wait_until(letter, "the letter")

    def retry_into_failpoint(self, letter_id, point, number):
        """Retry a letter, have its dispatcher signalled at that point, and return the action's id and the process."""
        self.failpoints.arm(point, number)
        action = self.api.post(f"/dead-letters/{letter_id}/retry", json={}).raise_for_status().json()["action_id"]
        pid = wait_until(lambda: self.failpoints.caught(point), f"a dispatcher {point}")
        [dispatcher] = [each for each in self.dispatchers if each.pid == pid]
        if number == signal.SIGKILL:
            assert dispatcher.wait() == -signal.SIGKILL
        return action, dispatcher

    def copies(self, action, topic):
        header = ("saga-monitor-action", action.encode())
        return sum(header in (record.headers() or ()) for record in self.records_in(topic))

    def letter(self, letter_id):
        return self.api.read(f"/dead-letters/{letter_id}")

    def wait_until_the_outbox_is_empty(self):
        wait_until(
            lambda: self.monitor.metric("saga_monitor_outbox_oldest_seconds") == 0,
            "the outbox to be empty",
            timeout=180,
            interval=0.5,
        )


@contextmanager
def trapped_deployment(folder, kafka, postgres=None, redis=None, work=1):
    stores = {"DATABASE_URL": postgres.create_store(), "REDIS_URL": redis.url} if postgres else {}
    deployment = TrappedDeployment(folder, kafka, **stores)
    with deployment.monitor:
        deployment.open(work)
        yield deployment

"""A real Kafka broker in KRaft mode."""

import base64
import logging
import uuid
from collections.abc import Mapping, Sequence

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from harness.servers import kafka_jars
from harness.servers.ports import HOST, free_port, is_listening
from harness.servers.process import Process
from harness.servers.server import Server
from harness.servers.waiting import wait_until

_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    "log.retention.ms": "-1",  # The cases carry old timestamps.
    "log.cleaner.dedupe.buffer.size": str(4 << 20),
    "log.index.size.max.bytes": str(1 << 20),
    "message.max.bytes": str(16 << 20),  # Room for a record past the monitor's limit.
    "offsets.topic.num.partitions": "1",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    # A killed broker cannot register again until its old session has run out.
    "broker.heartbeat.interval.ms": "1000",
    "broker.session.timeout.ms": "6000",
}
_JVM_OPTIONS = ["-Xms128m", "-Xmx768m", "-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]


class KafkaCluster:
    """A running cluster, whoever started it."""

    def __init__(self, address: str) -> None:
        self.address = address

    def admin(self) -> AdminClient:
        return AdminClient({"bootstrap.servers": self.address}, logger=logging.getLogger(__name__))

    def create_topics(self, *names: str, partitions: int = 3, config: Mapping[str, str] | None = None) -> None:
        """Create topics, and wait until every partition has a leader."""
        admin = self.admin()
        topics = [NewTopic(name, partitions, 1, config=dict(config or {})) for name in names]
        for created in admin.create_topics(topics, request_timeout=120).values():
            created.result()

        def has_leaders(name: str) -> bool:
            described = admin.list_topics(name, timeout=30).topics[name].partitions.values()
            return sum(partition.leader >= 0 for partition in described) == partitions

        wait_until(lambda: all(map(has_leaders, names)), f"leaders of {names}", ignoring=(KafkaException,))

    def delete_topics(self, *names: str) -> None:
        """Delete topics, and wait until the broker no longer lists them."""
        admin = self.admin()
        for deleted in admin.delete_topics(list(names), request_timeout=120).values():
            deleted.result()
        wait_until(lambda: not admin.list_topics(timeout=30).topics.keys() & names, f"the end of {names}")


class Kafka(Server, KafkaCluster):
    """Runs one broker of its own. `address` is always a plain listener.

    `listeners` adds others by name and protocol, such as `{"SECURE": "SASL_SSL"}`; their addresses are in
    `addresses`. `properties` go to the broker, and `format_options` to `kafka-storage format`, which takes
    `--add-scram`. `quick_start=False` lets the JVM optimise fully, which a benchmark wants.
    """

    def __init__(
        self,
        properties: Mapping[str, str] | None = None,
        *,
        listeners: Mapping[str, str] | None = None,
        format_options: Sequence[str] = (),
        quick_start: bool = True,
    ) -> None:
        Server.__init__(self)
        KafkaCluster.__init__(self, f"{HOST}:{self.port}")
        self.addresses = {"PLAINTEXT": self.address} | {name: f"{HOST}:{free_port()}" for name in listeners or {}}
        controller = f"{HOST}:{free_port()}"
        advertised = ",".join(f"{name}://{address}" for name, address in self.addresses.items())
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._properties = {
            **_PROPERTIES,
            "listeners": f"{advertised},CONTROLLER://{controller}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "controller.quorum.voters": f"1@{controller}",
            **(properties or {}),
        }
        self._format_options = format_options
        self._jvm_options = [*_JVM_OPTIONS, *(["-XX:TieredStopAtLevel=1"] if quick_start else [])]

    def _prepare(self) -> Process:
        java = [kafka_jars.java(), *self._jvm_options, "-cp", kafka_jars.classpath()]
        config = self.folder / "server.properties"
        properties = {"log.dirs": str(self.folder / "data"), **self._properties}
        config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        storage = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", f"--config={config}"]
        Process([*java, *storage, *self._format_options], log=self.log).run()
        return Process([*java, "kafka.Kafka", config], log=self.log)

    def _answers(self) -> bool:
        if not is_listening(self.port):
            return False
        try:
            return bool(self.admin().list_topics(timeout=5).brokers)
        except KafkaException:
            return False

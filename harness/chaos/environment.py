"""Starts the run's own servers, and two processes of each of the monitor's roles."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psycopg

from harness.chaos.bank import Bank
from harness.chaos.definition_changes import DefinitionChanges
from harness.chaos.disk import FillablePostgres
from harness.chaos.failpoints import Failpoints
from harness.chaos.scenarios import DEFINITIONS, PARTITIONS, TOPICS
from harness.chaos.stopped_consumer import ConsumerStop
from harness.chaos.supervisor import Supervisor
from harness.monitor import Api, Monitor
from harness.servers import Kafka, Process, Redis, free_port

# A log line is written after the commit, so a kill could lose it. This is written with the flag itself.
_KEEP_STUCK_FLAGS = """
    CREATE TABLE chaos_flag (saga text, raised_at float8 DEFAULT extract(epoch FROM clock_timestamp()));
    CREATE FUNCTION chaos_flag() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF OLD.stuck IS NOT TRUE THEN INSERT INTO chaos_flag VALUES (NEW.external_id); END IF;
        RETURN NULL;
    END $$;
    CREATE TRIGGER chaos_flag AFTER INSERT OR UPDATE ON monitor_saga
        FOR EACH ROW WHEN (NEW.stuck) EXECUTE FUNCTION chaos_flag();
"""


@dataclass(frozen=True)
class Environment:
    """All that a fault can hit, and the ways to observe it."""

    kafka: Kafka
    postgres: FillablePostgres
    redis: Redis
    monitor: Monitor
    failpoints: Failpoints
    supervisor: Supervisor
    roles: dict[str, list[Process]]
    apis: list[Api]
    """One for each web process."""
    bank: Bank
    definitions: DefinitionChanges
    consumer_stops: list[ConsumerStop] = field(default_factory=list)

    def select(self, query: str, *values: object) -> list[Any]:
        """Run a query on a new connection, since a fault may have broken any earlier one."""
        with psycopg.connect(self.postgres.url, connect_timeout=10) as connection:
            return connection.execute(query, values).fetchall()


@contextmanager
def start_environment(folder: Path, sabotage: str | None, *, mount: bool) -> Iterator[Environment]:
    """Start the servers and the monitor, with logs in `folder`, and stop them all after the block.

    `sabotage` is a key of `SABOTAGES`, and `mount` allows a tmpfs for PostgreSQL.
    """
    with ExitStack() as stack:
        kafka = stack.enter_context(Kafka())
        redis = stack.enter_context(Redis())
        postgres = stack.enter_context(FillablePostgres(mount=mount))
        kafka.create_topics(*TOPICS, partitions=PARTITIONS)
        servers = {"KAFKA": kafka.address, "DATABASE_URL": postgres.url, "REDIS_URL": redis.url}
        monitor = stack.enter_context(Monitor(folder, DEFINITIONS=DEFINITIONS, **servers))
        monitor.run("migrate")
        with psycopg.connect(postgres.url) as connection:
            connection.execute(_KEEP_STUCK_FLAGS)

        failpoints = Failpoints(folder / "failpoints")
        ports = (monitor.port, free_port())
        roles = {
            role: [failpoints.instrument(monitor.process(role), sabotage) for _ in ports] for role in ("ingest", "work")
        }
        roles["web"] = [monitor.process("web", "--port", port) for port in ports]
        started = [process.start() for processes in roles.values() for process in processes]
        token = monitor.run("token", "create", "on-call", "--role", "operator").split()[-1]
        urls = [f"http://127.0.0.1:{port}" for port in ports]
        for process, url in zip(roles["web"], urls, strict=True):
            process.wait_for_http(f"{url}/readyz")
        apis = [stack.enter_context(Api(url, token)) for url in urls]
        supervisor = stack.enter_context(Supervisor(started))
        bank = stack.enter_context(Bank(kafka.address))
        definitions = DefinitionChanges(monitor)
        yield Environment(kafka, postgres, redis, monitor, failpoints, supervisor, roles, apis, bank, definitions)

"""`saga-monitor demo`"""

import shlex
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from saga_monitor.cli.options import current_settings, start_django
from saga_monitor.config.environment import PREFIX


@click.command()
@click.option("--port", default=8000, show_default=True, type=click.IntRange(0, 65535), metavar="N")
@click.option("--kafka", default="", metavar="HOST:PORT", help="A real cluster, which gets the demo's topics.")
@click.option("--database-url", default="", metavar="URL", help="PostgreSQL, in place of SQLite.")
@click.option("--redis-url", default="", metavar="URL", help="Run the services in prefork Celery workers.")
@click.option("--rate", default=1.0, show_default=True, metavar="N", help="Sagas a second. 0 starts none.")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same traffic.")
def demo(port: int, kafka: str, database_url: str, redis_url: str, rate: float, seed: int | None) -> None:
    """Run the monitor with demo services and steady traffic. It needs no server.

    Real servers come only from these flags, never from the environment.
    """
    # Imported here, so that `saga-monitor --help` does not load Celery.
    from saga_monitor.demo import servers, services

    _on_a_stop_signal(lambda *_: sys.exit(0))  # Until the monitor runs, and handles them itself.
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="saga-monitor-demo-")))
        kafka = kafka or stack.enter_context(servers.in_process_kafka())
        participants = servers.take_over_the_environment(folder, kafka, database_url, redis_url)
        current_settings()
        if redis_url:
            servers.require_redis(redis_url)
        start_django("saga_monitor.demo.settings")
        from saga_monitor import runtime
        from saga_monitor.demo.settings import SERVICES_LOG
        from saga_monitor.store import schema

        listener = stack.enter_context(runtime.listen("127.0.0.1", port))
        schema.migrate()
        runtime.install_definitions()
        stack.enter_context(services.running(participants, SERVICES_LOG, rate, seed))
        stack.callback(_on_a_stop_signal, signal.SIG_IGN)  # A second Ctrl-C must not leave workers behind.
        _describe(folder, SERVICES_LOG, participants.database_url)
        runtime.greet(listener)
        runtime.run(runtime.ALL_ROLES, listener)


def _on_a_stop_signal(handler: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _describe(folder: Path, log: Path, database_url: str) -> None:
    lines = [f"The services log to {log}. That folder goes when the demo stops."]
    if database_url.startswith("sqlite"):  # Any other came from a flag, and may hold a password.
        lines += [
            "For `python -m participants` and `saga-monitor token` in another terminal:",
            f"  export PARTICIPANTS_DATABASE_URL={shlex.quote(database_url)}",
            f"  export {PREFIX}DATA_DIR={shlex.quote(str(folder))}",
        ]
    click.echo("\n".join([*lines, ""]), err=True)

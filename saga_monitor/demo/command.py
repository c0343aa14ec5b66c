"""Defines `saga-monitor demo`, which runs the monitor together with the demo's services."""

import secrets
import shlex
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from saga_monitor.cli.options import current_settings, start_django
from saga_monitor.domain.roles import Role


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

    _handle_stop_signals(lambda *_: sys.exit(0))  # The monitor installs its own handlers once it runs.
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="saga-monitor-demo-")))
        kafka = kafka or stack.enter_context(servers.in_process_kafka())
        participants = servers.take_over_the_environment(folder, kafka, database_url, redis_url)
        current_settings()
        if redis_url:
            servers.require_redis(redis_url)
        start_django("saga_monitor.demo.settings")
        # These can be imported only once Django is set up.
        from saga_monitor import runtime
        from saga_monitor.demo.settings import SERVICES_LOG
        from saga_monitor.store import schema

        listener = stack.enter_context(runtime.listen("127.0.0.1", port))
        schema.migrate()
        runtime.install_definitions()
        stack.enter_context(services.running(participants, SERVICES_LOG, rate, seed))
        stack.callback(_handle_stop_signals, signal.SIG_IGN)  # A second Ctrl-C must not leave workers behind.
        token = stack.enter_context(_api_token())
        _print_instructions(SERVICES_LOG, participants.database_url, token)
        runtime.greet(listener)
        runtime.run(runtime.ALL_ROLES, listener)


def _handle_stop_signals(handler: Any) -> None:
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, handler)


@contextmanager
def _api_token() -> Iterator[str]:
    """Create an admin's API token, and revoke it at the end, since the store of --database-url outlives the demo."""
    from django.db import Error as DatabaseError

    from saga_monitor.services.access import accounts
    from saga_monitor.services.errors import NotFoundError

    name = f"demo-{secrets.token_hex(3)}"
    yield accounts.create_token(name, Role.ADMIN)
    with suppress(NotFoundError, DatabaseError):
        accounts.revoke_token(name)


def _print_instructions(log: Path, database_url: str, token: str) -> None:
    lines = [
        f"The services log to {log}. That folder is removed when the demo stops.",
        "For the API and for `python -m participants`, in another terminal:",
        f"  export SAGA_MONITOR_TOKEN={token}",
    ]
    if database_url.startswith("sqlite"):  # Any other came from a flag, and may hold a password.
        lines.append(f"  export PARTICIPANTS_DATABASE_URL={shlex.quote(database_url)}")
    click.echo("\n".join([*lines, ""]))

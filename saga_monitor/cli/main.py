"""Runs the `saga-monitor` command. A subcommand's module is imported only when it is used."""

import os
import sys
from importlib import import_module

import click
from django.db import Error as DatabaseError

from saga_monitor.config.environment import SettingError
from saga_monitor.config.errors import InputError
from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.services.errors import RefusalError

COMMANDS = {
    "demo": "demo.command:demo",
    "up": "cli.serve:up",
    "web": "cli.serve:web",
    "ingest": "cli.serve:ingest",
    "work": "cli.serve:work",
    "migrate": "cli.store:migrate",
    "replay": "cli.replay:replay",
    "import": "cli.store:import_",
    "plan": "cli.definitions:plan",
    "apply": "cli.definitions:apply",
    "rebuild": "cli.store:rebuild",
    "check": "cli.check:check",
    "verify": "cli.verify:verify",
    "discover": "cli.discover:discover",
    "schema": "cli.schema:schema",
    "dead-letters": "cli.dead_letters:dead_letters",
    "export-monitoring": "cli.export_monitoring:export_monitoring",
    "token": "cli.accounts:token",
    "user": "cli.accounts:user",
}


class _LazyGroup(click.Group):
    """A group that imports each of `COMMANDS` on demand, so that the program starts quickly."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, name = COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(import_module(f"saga_monitor.{module}"), name)
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="saga-monitor")
def cli() -> None:
    """Live state, stuck alerts and safe dead-letter retries for sagas that run over Kafka."""


def main() -> None:
    """Run the command. It exits with 2 for an error that the user can put right, and 1 for a failure."""
    try:
        cli(prog_name="saga-monitor")
    except (InputError, SettingError, RefusalError, DecoderUnavailableError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except DatabaseError as error:
        first_line, _, _ = str(error).partition("\n")
        click.echo(f"Error: the store failed: {first_line}", err=True)
        sys.exit(1)
    except MemoryError:
        click.echo("Error: out of memory: use a smaller dump, or `import`, which reads any size", err=True)
        sys.exit(1)
    except BrokenPipeError:
        # The reader of a pipe has closed it, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

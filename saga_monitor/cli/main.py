"""The entry point. A command's module is imported only when it is used."""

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
    "rebuild": "cli.store:rebuild",
    "check": "cli.check:check",
    "discover": "cli.discover:discover",
    "schema": "cli.schema:schema",
    "dead-letters": "cli.dead_letters:dead_letters",
    "export-monitoring": "cli.export_monitoring:export_monitoring",
    "token": "cli.accounts:token",
    "user": "cli.accounts:user",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, name = COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(import_module(f"saga_monitor.{module}"), name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="saga-monitor")
def cli() -> None:
    """Live state, stuck alerts and safe dead-letter retries for sagas that run over Kafka."""


def main() -> None:
    try:
        cli(prog_name="saga-monitor")
    except (InputError, SettingError, RefusalError, DecoderUnavailableError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except DatabaseError as error:
        click.echo(f"Error: the store failed: {str(error).partition(chr(10))[0]}", err=True)
        sys.exit(1)
    except BrokenPipeError:
        # The reader of a pipe has had enough. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

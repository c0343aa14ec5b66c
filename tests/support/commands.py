"""Runs `saga-monitor`, in a process of its own or in the test's."""

import os
import subprocess
import sys
from unittest import mock

import pytest
from click.testing import CliRunner

from harness.monitor import COMMAND
from saga_monitor.cli.main import main


def run(*arguments, stdin=None, **settings):
    """Run the installed command as a user would, and return its `CompletedProcess`.

    It gets the `settings`, named without their prefix, and no other setting of the monitor.
    """
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, env=_environment(settings), timeout=180)


def run_in_process(*arguments, stdin=None, **settings):
    """Do as `run` does, less a second of starting Python. Only for commands that open no store."""
    command = ["saga-monitor", *map(str, arguments)]
    with (
        mock.patch.dict(os.environ, _environment(settings), clear=True),
        mock.patch.object(sys, "argv", command),
        CliRunner().isolation(stdin) as (stdout, stderr, _),
    ):
        with pytest.raises(SystemExit) as ending:
            main()
        sys.stdout.flush()
        sys.stderr.flush()
        return subprocess.CompletedProcess(
            command, ending.value.code, stdout.getvalue().decode(), stderr.getvalue().decode()
        )


def _environment(settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("SAGA_MONITOR_")}
    return inherited | {f"SAGA_MONITOR_{name}": str(value) for name, value in settings.items()}

"""Runs the installed command, as a user would."""

import os
import subprocess
import sys
from pathlib import Path


def run(*arguments, stdin=None, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SAGA_MONITOR_")}
    environment |= {f"SAGA_MONITOR_{name}": value for name, value in settings.items()}
    command = [Path(sys.executable).with_name("saga-monitor"), *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, env=environment, timeout=180)

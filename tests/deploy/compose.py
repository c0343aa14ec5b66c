"""docker-compose.yml as docker-compose itself reads it."""

import shutil
import subprocess

import yaml

from harness.servers import find_program
from tests.support.paths import ROOT


def compose_config(folder):
    """The finished `docker-compose config`, run on a copy in `folder`."""
    program = find_program("docker-compose", install="docker-compose (Debian: docker-compose)")
    shutil.copy(ROOT / "docker-compose.yml", folder)
    return subprocess.run([program, "config"], cwd=folder, capture_output=True, text=True, check=False)


def compose_services(folder):
    """The services, after the `make .env` that the file asks for."""
    subprocess.run(["make", "--silent", "--file", ROOT / "Makefile", ".env"], cwd=folder, check=True)
    result = compose_config(folder)
    assert result.returncode == 0, result.stderr
    return yaml.safe_load(result.stdout)["services"]

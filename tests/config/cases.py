"""The example cases, as input for the readers."""

from pathlib import Path

from saga_monitor.config.definition_files import load_definitions
from saga_monitor.config.dumps import read_dump
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.replay import Replay
from saga_monitor.domain.times import parse_instant

CASES = Path(__file__).parents[1] / "cases"
DEFINITION_FILES = sorted(CASES.glob("*/definitions/*.yaml"))
NOW = parse_instant("2030-01-01T00:00:00Z")


def sagas(definitions, dump):
    return list(Replay(Catalog(load_definitions(definitions)), read_dump(dump, NOW)).sagas(NOW))

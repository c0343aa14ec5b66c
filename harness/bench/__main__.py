"""Runs the benchmarks that the flags select, and prints their report: `python -m harness.bench`."""

import os
import platform
from contextlib import ExitStack

import click

from harness.bench.benchmarks import FULL_SIZE, Benchmarks
from harness.bench.environment import Environment
from harness.bench.report import Report

_PARTS = ("ingest", "embedded", "large", "large-records", "alias", "wide", "bulk", "scale")
# `scale` measures the routes too, so this part runs only when it is asked for.
_EXTRA_PARTS = ("routes",)


@click.command()
@click.option(
    "--sagas",
    default=FULL_SIZE,
    show_default=True,
    type=click.IntRange(100_000),
    help="In the large store. Fewer also make `large-records` and `bulk` smaller.",
)
@click.option("--rounds", default=3, show_default=True, type=click.IntRange(1), help="Of each comparison.")
@click.option("--only", multiple=True, type=click.Choice(_PARTS + _EXTRA_PARTS))
def main(sagas: int, rounds: int, only: tuple[str, ...]) -> None:
    """Measure the monitor beside its baselines, on Kafka, PostgreSQL and Redis of its own. Linux only."""
    report = Report()
    report.note("Machine", f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    with ExitStack() as stack:
        benchmarks = Benchmarks(Environment(stack), report, sagas, rounds)
        for part in (*_EXTRA_PARTS, *_PARTS):
            if part in (only or _PARTS):
                getattr(benchmarks, part.replace("-", "_"))()
    click.echo(report.markdown())


main()

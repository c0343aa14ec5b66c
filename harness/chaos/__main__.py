"""Runs the faults that the flags select, and prints the report: `python -m harness.chaos`."""

import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import click

from harness.chaos import schedule
from harness.chaos.environment import start_environment
from harness.chaos.faults import BY_NAME
from harness.chaos.report import report, verdicts
from harness.chaos.run import run
from harness.chaos.sabotage import SABOTAGES
from harness.servers import NotInstalled


@click.command()
@click.option("--seed", default=1, show_default=True, help="Decides the sagas and the faults.")
@click.option("--faults", default=100, type=click.IntRange(1), show_default=True, help="At least this many.")
@click.option("--round", "names", multiple=True, metavar="'FAULT + FAULT'", help="Play only this round. Repeatable.")
@click.option("--rate", default=15, type=click.IntRange(5), show_default=True, help="New sagas a second.")
@click.option("--break", "sabotage", type=click.Choice(list(SABOTAGES)), help="Break this, to see the run fail.")
@click.option("--mount/--no-mount", default=True, help="Whether to try a tmpfs for the disk that is filled.")
def main(seed: int, faults: int, names: tuple[str, ...], rate: int, sabotage: str | None, mount: bool) -> None:
    """Kill the monitor's processes and its servers under load. Exits 1 where a guarantee did not hold."""
    try:
        rounds = schedule.named_rounds(seed, names) if names else schedule.random_rounds(seed, faults)
    except KeyError as error:
        raise click.UsageError(f"There is no fault {error}. These exist:\n" + "\n".join(BY_NAME)) from None
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="saga-chaos-"))
    began = time.monotonic()

    def log(text: str) -> None:
        click.echo(f"{time.monotonic() - began:4.0f} s  {text}", err=True)

    log(f"Starting Kafka, PostgreSQL, Redis and the monitor. Logs are in {folder}, and stay there after a failure.")
    try:
        with start_environment(folder, sabotage, mount=mount) as environment:
            broken = f", with the {sabotage} broken on purpose" if sabotage else ""
            click.echo(f"Seed {seed}, {rate} sagas a second{broken}.\nThe full disk: {environment.postgres.method}.\n")
            try:
                outcome = run(environment, rounds, seed, rate, log, check_coverage=not names)
            finally:
                for name in ("kafka", "postgres", "redis"):
                    shutil.copy(getattr(environment, name).log, folder / f"{name}.log")
    except NotInstalled as error:
        raise click.ClickException(str(error)) from None
    click.echo(report(outcome))
    log("Done.")
    if any(verdicts(outcome).values()):
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()

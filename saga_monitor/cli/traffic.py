"""What `check` and `discover` share: a sample of a cluster, and how their reports are printed."""

import re
from collections.abc import Callable, Iterable

import click

from saga_monitor.cli.options import Command
from saga_monitor.cli.progress import printable, progress_bars, warn
from saga_monitor.config.settings import Settings
from saga_monitor.discovery.checkup import Section
from saga_monitor.domain.times import Micros, iso
from saga_monitor.kafka.connection import Connection
from saga_monitor.kafka.sampling import Sample, sample

DEFAULT_LIMIT = 100_000


def topics_flag(text: str) -> Callable[[Command], Command]:
    def compile_(_: click.Context, __: click.Parameter, value: str | None) -> re.Pattern[str] | None:
        try:
            return None if value is None else re.compile(value)
        except (re.error, RecursionError, OverflowError) as error:
            raise click.BadParameter(f"{value!r} is not a regular expression: {error}") from None

    return click.option("--topics", metavar="REGEX", callback=compile_, help=text)


def limit_flag(text: str) -> Callable[[Command], Command]:
    return click.option("--limit", type=click.IntRange(1), default=DEFAULT_LIMIT, show_default=True, help=text)


def sample_cluster(settings: Settings, wanted: Callable[[str], bool], limit: int, now: Micros) -> Sample:
    connection = Connection.from_settings(settings)
    with progress_bars() as progress:
        task = progress.add_task("Sampling", total=None)
        found = sample(connection, wanted, limit, now, lambda count: progress.advance(task, count))
    if found.busiest and found.records:
        since = iso(min(record.time for record in found.records))
        warn(f"the sample goes back to {since}, as far as --limit allows on {found.busiest}")
    return found


def print_report(summary: Iterable[str], sections: Iterable[Section]) -> None:
    for line in summary:
        click.echo(printable(line))
    for section in sections:
        click.echo(f"\n{section.title}:")
        for line in section.lines:
            click.echo(f"  {printable(line)}")

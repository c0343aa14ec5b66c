"""Shows progress bars and warnings. They go to standard error, and the bars only to a terminal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress

from saga_monitor.config.dumps import read_dumps
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros


def warn(text: str) -> None:
    click.echo(f"Warning: {text}", err=True)


def printable(text: str) -> str:
    """Escape whatever a terminal would obey in text from a record."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False) as progress:
        yield progress


def dumps_with_progress(
    paths: Sequence[str], arrived: Micros, description: str = "Reading", *, quiet: bool = False
) -> Iterator[Record]:
    """Yield the records of some dumps under a progress bar. `quiet` drops the warnings, as for a second reading."""
    sizes = [Path(path).stat().st_size if path != "-" and Path(path).is_file() else 0 for path in paths]
    with progress_bars() as progress:
        task = progress.add_task(description, total=sum(sizes) if all(sizes) else None)
        on_warning = (lambda _: None) if quiet else warn
        yield from read_dumps(paths, arrived, warn=on_warning, advance=lambda size: progress.advance(task, size))

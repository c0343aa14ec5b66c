"""Shows progress bars and warnings. They go to standard error, and the bars only to a terminal."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress

from saga_monitor.config.dumps import read_dumps
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros
from saga_monitor.wording import printable as printable  # The commands take it from here.


def warn(text: str) -> None:
    click.echo(f"Warning: {text}", err=True)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False) as progress:
        yield progress


def dumps_with_progress(
    paths: Sequence[str], arrived: Micros, description: str = "Reading", *, on_warning: Callable[[str], None] = warn
) -> Iterator[Record]:
    """Yield the records of some dumps under a progress bar."""
    sizes = [Path(path).stat().st_size if path != "-" and Path(path).is_file() else 0 for path in paths]
    with progress_bars() as progress:
        task = progress.add_task(description, total=sum(sizes) if all(sizes) else None)
        yield from read_dumps(paths, arrived, warn=on_warning, advance=lambda size: progress.advance(task, size))

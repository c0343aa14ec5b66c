"""Defines the commands that work on the store: `migrate`, `import` and `rebuild`."""

import hashlib
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from saga_monitor.cli.options import (
    READING,
    STORE,
    catalog_and_files,
    catalog_from_settings,
    require_store_file,
    setting_flags,
    start_django,
)
from saga_monitor.cli.progress import dumps_with_progress, progress_bars
from saga_monitor.config.errors import InputError
from saga_monitor.domain.record import DecoderUnavailableError
from saga_monitor.store import clock

# The store knows a dump by this many hex digits of its SHA-256, so changing it would load old dumps again.
_DIGEST_LENGTH = 32
# With no terminal for a progress bar, a rebuild prints a line this often.
_PROGRESS_SECONDS = 10


def open_store(*, create: bool = False) -> None:
    """Set Django up, and migrate the store. Where there is none, refuse, or with `create` make one and say so."""
    if not create:
        require_store_file()
    start_django()
    from saga_monitor.services.dead_letters import stored_errors
    from saga_monitor.store import schema

    if schema.migrate(create=create):
        click.echo(f"Created a new store in {schema.location()}.", err=True)
    stored_errors.mask_once()


@click.command()
@setting_flags(*STORE)
def migrate() -> None:
    """Set up the store, or bring it up to this release."""
    open_store(create=True)
    from saga_monitor.store.models import Rebuild, Topic

    # A store of imported dumps is looked at with `web` alone, so no `work` would ever rebuild it.
    if Rebuild.objects.exists() and not Topic.objects.exists():
        with suppress(DecoderUnavailableError):
            finish_rebuild()
    click.echo("The store is up to date.", err=True)
    if Rebuild.objects.exists():
        click.echo("Its sagas are still to be rebuilt. `work` or `up` does that, and so does `rebuild`.", err=True)


@click.command("import")
@click.argument("dumps", metavar="DUMP...", nargs=-1, required=True)
@setting_flags(*READING, *STORE)
def import_(dumps: tuple[str, ...]) -> None:
    """Load dumps into the store, to look at them in the dashboard.

    The same dump is never loaded twice. Afterwards, `saga-monitor web` shows the sagas with no Kafka.
    """
    catalog_from_settings()  # Wrong definitions are reported before a store is created.
    open_store(create=True)
    from saga_monitor.runtime import install_definitions
    from saga_monitor.services.definitions import active_definitions
    from saga_monitor.services.ingest.dump_import import import_records
    from saga_monitor.store.models.installation import Source

    install_definitions(Source.IMPORT)
    for dump in dumps:
        with _as_file(dump) as path:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]
            # A dump with a wrong line is refused before any of it is stored.
            total = sum(1 for _ in dumps_with_progress([str(path)], clock.now(), "Checking"))
            added = import_records(
                active_definitions(fresh=True),
                digest,
                dumps_with_progress([str(path)], clock.now(), "Importing", on_warning=lambda _: None),
            )
        click.echo(f"{dump}: {added:,} new records of {total:,}")
    finish_rebuild()


@click.command()
@setting_flags(*READING, *STORE)
def rebuild() -> None:
    """Judge every saga afresh from its stored records, the ended ones too.

    It is for a definition that was simply wrong. It prints its plan first, and retires the types that the folder
    lacks. It keeps operators' actions, sends nothing and lowers no counter. Run again, it goes on where it was stopped.
    """
    catalog, files = catalog_and_files()
    open_store()
    from saga_monitor.cli.plans import print_and_apply
    from saga_monitor.services.definitions import request_full_rebuild
    from saga_monitor.store.models.installation import Source

    print_and_apply(list(files.values()), Source.REBUILD, prune=True)
    request_full_rebuild()
    finish_rebuild()
    click.echo(f"Rebuilt the sagas of {', '.join(catalog.definitions)}.")


def finish_rebuild() -> None:
    """Run any pending rebuild to its end under a progress bar, and then sweep the deadlines."""
    from saga_monitor.services.definitions import active_definitions
    from saga_monitor.services.ingest.deadlines import sweep_offline
    from saga_monitor.services.ingest.rebuild import advance_rebuild, rebuild_progress

    with progress_bars() as bars:
        task = bars.add_task("Rebuilding")
        printed_at = time.monotonic()
        while progress := rebuild_progress():
            if bars.disable and time.monotonic() - printed_at >= _PROGRESS_SECONDS:
                click.echo(f"Rebuilding. {progress.text}", err=True)
                printed_at = time.monotonic()
            bars.update(task, description=f"Rebuilding {progress.phase}", completed=progress.done, total=progress.total)
            advance_rebuild()
    sweep_offline(active_definitions(fresh=True))


@contextmanager
def _as_file(dump: str) -> Iterator[Path]:
    """Yield a dump as a file that can be read more than once. A pipe is first copied to a temporary one."""
    try:
        source = sys.stdin.buffer if dump == "-" else Path(dump).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{dump}: cannot read the dump: {error.strerror}") from None
    with source, tempfile.TemporaryDirectory() as folder:
        if dump != "-" and Path(dump).is_file():
            yield Path(dump)
        else:
            copy = Path(folder, "input")
            with copy.open("wb") as file:
                shutil.copyfileobj(source, file)
            yield copy

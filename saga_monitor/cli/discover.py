"""Implements `saga-monitor discover`, which drafts definitions from traffic and writes them to a folder."""

import heapq
import re
from collections.abc import Iterable
from pathlib import Path

import click
from click.core import ParameterSource

from saga_monitor.cli.options import CLUSTER, current_settings, setting_flags
from saga_monitor.cli.progress import dumps_with_progress, progress_bars, warn
from saga_monitor.cli.traffic import limit_flag, print_report, sample_cluster, topics_flag
from saga_monitor.config.errors import InputError
from saga_monitor.discovery.coverage import Coverage
from saga_monitor.discovery.coverage_report import counted, summary, unassigned_records
from saga_monitor.discovery.drafting import Draft, draft_definitions, explain_no_drafts
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.formats.decoding import build_decoder
from saga_monitor.store import clock


@click.command()
@click.argument("dumps", metavar="[DUMP]...", nargs=-1)
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the drafts.",
)
@setting_flags(*CLUSTER, "TOPIC_PREFIX", "SCHEMA_REGISTRY_URL")
@topics_flag("Only the topics whose names hold a match. Default: all that do not begin with '_'.")
@limit_flag("The most records to learn from: the newest.")
@click.option("--force", is_flag=True, help="Replace files of the same names in the folder.")
@click.pass_context
def discover(
    context: click.Context, dumps: tuple[str, ...], out: Path, topics: re.Pattern[str] | None, limit: int, force: bool
) -> None:
    """Draft definitions from dumps, or from a sample of a cluster.

    A dump is what `kcat -C -J` prints, and `-` is standard input. On a cluster it only reads.
    """
    if dumps and context.get_parameter_source("kafka") is ParameterSource.COMMANDLINE:
        raise click.UsageError("Give dumps or --kafka, not both.")
    settings = current_settings()
    now = clock.now()
    if not (dumps or settings.kafka):
        raise click.UsageError("Give a dump, or --kafka HOST:PORT.")
    prefix = settings.topic_prefix

    def is_selected(topic: str) -> bool:
        matches = bool(topics.search(topic)) if topics else not topic.startswith("_")
        return matches and topic.startswith(prefix) and topic != prefix

    if dumps:
        records = _newest((record for record in dumps_with_progress(dumps, now) if is_selected(record.topic)), limit)
    else:
        records = sample_cluster(settings, is_selected, limit, now).records
    decode = build_decoder([], settings.schema_registry_url)
    with progress_bars() as progress:
        progress.add_task(f"Learning from {counted(len(records), 'record')}", total=None)
        drafts = draft_definitions(records, decode, prefix)
        if not drafts:
            raise InputError(f"No saga was found: {explain_no_drafts(records, decode)}")
        coverage = Coverage(Catalog([draft.definition for draft in drafts], decode), records, now)
    _write_drafts(drafts, out, force=force)
    print_report(["", *summary(coverage)], unassigned_records(coverage))
    address = settings.kafka or "HOST:PORT"
    click.echo(f"\nRead the drafts, then try them: saga-monitor up --definitions {out} --kafka {address}")


def _newest(records: Iterable[Record], limit: int) -> list[Record]:
    """Keep the newest `limit` records, and warn if there were more.

    A dump holds one partition after another, so its first lines alone would have no whole saga.
    """
    kept = heapq.nlargest(limit + 1, records, key=lambda record: record.time)
    if len(kept) > limit:
        warn(f"only the newest {limit:,} records were used: raise --limit for more")
    return kept[:limit]


def _write_drafts(drafts: list[Draft], out: Path, *, force: bool) -> None:
    """Write each draft to its file. If one would replace a different file, none is written without `force`."""
    paths = {out / f"{draft.name}.yaml": draft for draft in drafts}
    try:
        for path, draft in paths.items():
            if not force and path.exists() and path.read_bytes() != draft.text.encode():
                raise InputError(f"{path} is there already and differs: choose another --out, or give --force")
        out.mkdir(parents=True, exist_ok=True)
        for path, draft in paths.items():
            path.write_bytes(draft.text.encode())
            unsure = f", {counted(draft.doubts, 'comment')} marked Unsure" if draft.doubts else ""
            click.echo(f"Wrote {path}: {counted(len(draft.definition.steps), 'step')}{unsure}")
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot write the drafts: {error.strerror}") from None

"""Implements `saga-monitor discover`, which drafts definitions from traffic and writes them to a folder."""

import heapq
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import click
from click.core import ParameterSource

from saga_monitor.cli.options import CLUSTER, current_settings, setting_flags
from saga_monitor.cli.progress import dumps_with_progress, printable, progress_bars, warn
from saga_monitor.cli.schema_files import SchemaFiles
from saga_monitor.cli.traffic import limit_flag, newest_of_cluster, print_report, sample_cluster, topics_flag
from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.config.errors import InputError
from saga_monitor.config.settings import Settings
from saga_monitor.discovery.coverage import Coverage
from saga_monitor.discovery.draft_writer import UNSURE
from saga_monitor.discovery.drafting import Draft, draft_definitions, explain_no_drafts
from saga_monitor.discovery.report import discover_report, no_draft_causes, undecoded_doubts
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros
from saga_monitor.store import clock
from saga_monitor.wording import counted

# This much of the topics that `--topics` leaves out shows whether they hold the sagas' ids: of each in a dump, and of
# all together on a cluster.
_RECORDS_PER_OTHER_TOPIC = 500
_RECORDS_OF_OTHER_TOPICS = 20_000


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
@click.option(
    "--schema",
    "schemas",
    multiple=True,
    metavar="TOPIC=FILE",
    help="Decode a topic's values by an .avsc or a .proto file. FILE#NAME picks a message. It can be repeated.",
)
@click.option("--force", is_flag=True, help="Replace files of the same names in the folder.")
@click.pass_context
def discover(
    context: click.Context,
    dumps: tuple[str, ...],
    out: Path,
    topics: re.Pattern[str] | None,
    limit: int,
    schemas: tuple[str, ...],
    force: bool,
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
    schema_files = SchemaFiles(schemas, out, prefix)

    def is_ours(topic: str) -> bool:
        return topic.startswith(prefix) and topic != prefix

    def is_selected(topic: str) -> bool:
        return is_ours(topic) and (bool(topics.search(topic)) if topics else not topic.startswith("_"))

    def is_left_out(topic: str) -> bool:
        return is_ours(topic) and not is_selected(topic) and not topic.startswith("_")

    if dumps:
        records, left_out = _read_dumps(dumps_with_progress(dumps, now), is_selected, is_left_out, limit)
    else:
        # The other topics are read first, so that the sagas of their newest records are in the sample.
        left_out = _read_left_out_topics(settings, is_left_out, now) if topics else []
        records = sample_cluster(settings, is_selected, limit, now).records
    decode = schema_files.decoder(settings.schema_registry_url)
    with progress_bars() as progress:
        progress.add_task(f"Learning from {counted(len(records), 'record')}", total=None)
        drafts = draft_definitions(records, decode, prefix)
        coverage = Coverage(Catalog([draft.definition for draft in drafts], decode), records, now)
        if not drafts:
            causes = [explain_no_drafts(records, decode), *no_draft_causes(coverage, left_out)]
            raise InputError("No saga was found: " + "\n".join(map(printable, causes)))
        drafts = [_completed(draft, coverage, schema_files) for draft in drafts]
        files = {draft.name: DefinitionFile(str(_path_of(draft, out)), draft.text) for draft in drafts}
        report = discover_report(coverage, files, left_out)
    _write_drafts(drafts, out, force=force)
    print_report(report)
    address = settings.kafka or "HOST:PORT"
    click.echo(f"\nRead the drafts, then try them: saga-monitor up --definitions {out} --kafka {address}")


def _read_dumps(
    records: Iterable[Record], is_selected: Callable[[str], bool], is_left_out: Callable[[str], bool], limit: int
) -> tuple[list[Record], list[Record]]:
    """Return the newest of the selected records, and the last few of each topic that is left out."""
    left_out: dict[str, deque[Record]] = defaultdict(lambda: deque(maxlen=_RECORDS_PER_OTHER_TOPIC))

    def selected() -> Iterator[Record]:
        for record in records:
            if is_selected(record.topic):
                yield record
            elif is_left_out(record.topic):
                left_out[record.topic].append(record)

    newest = _newest(selected(), limit)
    return newest, [record for last in left_out.values() for record in last]


def _read_left_out_topics(settings: Settings, is_left_out: Callable[[str], bool], now: Micros) -> list[Record]:
    """Read a little of each topic that `--topics` leaves out. The drafts need none of it, so a failure only warns."""
    try:
        return newest_of_cluster(settings, is_left_out, _RECORDS_OF_OTHER_TOPICS, now)
    except InputError as error:
        warn(f"the topics outside --topics were not searched for the sagas' ids: {error}")
        return []


def _completed(draft: Draft, coverage: Coverage, schema_files: SchemaFiles) -> Draft:
    """Add to a draft's text the schema files that it was read with, and a comment on what could not be decoded."""
    topics = draft.definition.topics
    heading, _, rest = draft.text.partition("\n")
    doubts = [UNSURE + doubt for doubt in undecoded_doubts(coverage, topics)]
    return replace(draft, text="\n".join([heading, *doubts, rest]) + schema_files.formats_text(topics))


def _path_of(draft: Draft, out: Path) -> Path:
    return out / f"{draft.name}.yaml"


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
    paths = {_path_of(draft, out): draft for draft in drafts}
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

"""`saga-monitor check`."""

import re
from collections.abc import Iterable

import click
from click.core import ParameterSource

from saga_monitor.cli.options import CLUSTER, READING, catalog_from_settings, current_settings, setting_flags
from saga_monitor.cli.progress import dumps_with_progress
from saga_monitor.cli.traffic import limit_flag, print_report, sample_cluster, topics_flag
from saga_monitor.discovery.checkup import Section, counted, definition_faults, leftovers, summary
from saga_monitor.discovery.near_misses import closest
from saga_monitor.discovery.tally import Tally
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros
from saga_monitor.store import clock


@click.command()
@click.argument("dumps", metavar="[DUMP]...", nargs=-1)
@setting_flags(*READING, *CLUSTER)
@topics_flag("With --kafka: also sample the topics whose names hold a match, besides those of the definitions.")
@limit_flag("With --kafka: the most records to read.")
@click.option("--strict", is_flag=True, help="Exit 1 where the traffic shows anything to report.")
@click.pass_context
def check(
    context: click.Context, dumps: tuple[str, ...], topics: re.Pattern[str] | None, limit: int, strict: bool
) -> None:
    """Validate definitions, and hold them against traffic.

    With dumps or --kafka it also shows the matches that never fire and the records that nothing matches.
    """
    # The setting alone is not enough: validating files must not need a cluster.
    live = context.get_parameter_source("kafka") is ParameterSource.COMMANDLINE
    if live and dumps:
        raise click.UsageError("Give dumps or --kafka, not both.")
    catalog = catalog_from_settings()
    for name, definition in catalog.definitions.items():
        click.echo(
            f"{name}: valid, {counted(len(definition.steps), 'step')} on {counted(len(definition.topics), 'topic')}"
        )
    if not (live or dumps):
        return
    now = clock.now()
    records, sections = _live_records(catalog, topics, limit, now) if live else (dumps_with_progress(dumps, now), [])
    tally = Tally(catalog, records, now)
    sections += [*definition_faults(tally), *leftovers(tally)]
    print_report(["", *summary(tally)], sections)
    if not sections:
        click.echo("\nEvery match fires, and every record is matched.")
    elif strict:
        context.exit(1)


def _live_records(
    catalog: Catalog, topics: re.Pattern[str] | None, limit: int, now: Micros
) -> tuple[Iterable[Record], list[Section]]:
    def wanted(topic: str) -> bool:
        return topic in catalog.topics or bool(topics and topics.search(topic))

    found = sample_cluster(current_settings("KAFKA"), wanted, limit, now)
    others = set(found.topics) - catalog.topics
    absent = []
    for topic in sorted(catalog.topics.difference(found.topics)):
        close = closest(topic, others) or next((other for other in sorted(others) if other.endswith(topic)), None)
        absent.append(topic + (f". Did you mean {close}?" if close else ""))
    return found.records, [Section("Topics that the cluster does not have, or does not show", absent)] if absent else []

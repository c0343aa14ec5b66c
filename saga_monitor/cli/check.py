"""Implements `saga-monitor check`, which validates definitions and reports how well they cover some traffic."""

import re
from collections.abc import Iterable

import click
from click.core import ParameterSource

from saga_monitor.cli.options import CLUSTER, READING, catalog_and_files, current_settings, setting_flags
from saga_monitor.cli.progress import dumps_with_progress
from saga_monitor.cli.traffic import checked_connection, limit_flag, print_report, sample_cluster, topics_flag
from saga_monitor.discovery.coverage import Coverage
from saga_monitor.discovery.coverage_report import Section, missing_topics
from saga_monitor.discovery.report import check_report
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.record import Record
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.sampling import Sample
from saga_monitor.store import clock
from saga_monitor.wording import counted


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

    With dumps or --kafka it also shows signs that a definition is wrong, each type's common paths, the matches
    that never fire and the records that nothing matches.
    """
    # The setting alone is not enough: validating files must not need a cluster.
    from_cluster = context.get_parameter_source("kafka") is ParameterSource.COMMANDLINE
    if from_cluster and dumps:
        raise click.UsageError("Give dumps or --kafka, not both.")
    catalog, files = catalog_and_files()
    for name, definition in catalog.definitions.items():
        step_count = counted(len(definition.steps), "step")
        topic_count = counted(len(definition.topics), "topic")
        click.echo(f"{name}: valid, {step_count} on {topic_count}")
    if not from_cluster:
        checked_connection(current_settings())
    if not (from_cluster or dumps):
        return
    now = clock.now()
    records: Iterable[Record]
    sections: list[Section] = []
    if from_cluster:
        sample = _sample_topics(catalog, topics, limit, now)
        records = sample.records
        if missing := missing_topics(catalog, set(sample.topics)):
            sections.append(Section("Topics that the cluster does not have, or does not show", missing))
    else:
        records = dumps_with_progress(dumps, now)
    report = check_report(Coverage(catalog, records, now), files, sections)
    print_report(report)
    if not report.has_problems:
        click.echo("\nEvery match fires, and every record is matched.")
    elif strict:
        context.exit(1)


def _sample_topics(catalog: Catalog, extra_topics: re.Pattern[str] | None, limit: int, now: Micros) -> Sample:
    """Sample the topics that the definitions name, and those that `--topics` matches."""

    def is_selected(topic: str) -> bool:
        return topic in catalog.topics or bool(extra_topics and extra_topics.search(topic))

    return sample_cluster(current_settings("KAFKA"), is_selected, limit, now)

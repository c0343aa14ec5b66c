"""Implements `saga-monitor verify`, which fails a build whose test run left a saga in a bad state."""

import json
from pathlib import Path

import click
from click.core import ParameterSource

from saga_monitor.cli.options import CLUSTER, READING, catalog_from_settings, current_settings, setting_flags
from saga_monitor.cli.progress import dumps_with_progress, warn
from saga_monitor.cli.traffic import checked_connection
from saga_monitor.config.durations import parse_duration
from saga_monitor.config.errors import InputError
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.times import Micros
from saga_monitor.kafka.tail import tail
from saga_monitor.store import clock
from saga_monitor.verification.junit import junit_xml
from saga_monitor.verification.reports import conclusion, json_object, text_lines
from saga_monitor.verification.result import verify_traffic
from saga_monitor.verification.traffic import Traffic, traffic_of_cluster, traffic_of_dumps
from saga_monitor.wording import printable

# A team that dumps each topic to a file of its own has an empty one wherever nothing went wrong.
_EMPTY_DUMP = "the dump has no records"


def _span(_: click.Context, __: click.Parameter, text: str) -> Micros:
    """Read a duration, which may be zero. A bare number is in seconds."""
    try:
        if text.strip() in ("0", "0s"):
            return 0
        return parse_duration(f"{text}s" if text.replace(".", "", 1).isdigit() else text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@click.argument("dumps", metavar="[DUMP]...", nargs=-1)
@setting_flags(*READING, *CLUSTER, "SINCE", SINCE="When the test run began: a duration such as 10m, or an ISO time.")
@click.option(
    "--wait",
    metavar="DURATION",
    default="0",
    callback=_span,
    help="With --kafka: how long the sagas may take to end. It returns as soon as they have. Default: no wait.",
)
@click.option(
    "--settle",
    metavar="DURATION",
    default="2s",
    callback=_span,
    help="With --wait: how long the ended sagas must stay quiet. Default: 2s.",
)
@click.option("--strict", is_flag=True, help="Also exit 1 on a warning, such as that no saga was seen.")
@click.option("--all-paths", is_flag=True, help="Also exit 1 if a path of a definition was never taken.")
@click.option("--junit", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path), help="Write a JUnit report.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@click.pass_context
def verify(
    context: click.Context,
    dumps: tuple[str, ...],
    wait: Micros,
    settle: Micros,
    strict: bool,
    all_paths: bool,
    junit: Path | None,
    as_json: bool,
) -> None:
    """Fail a build whose test run left a saga in a bad state.

    It exits with 1 if a saga is unfinished, has an open dead letter or has a finding, and lists the failure and
    compensation paths that the run took and never took. It needs no store, and on a cluster it only reads.

    A dump is what `kcat -C -J` prints, and `-` is standard input.
    """

    def is_given(flag: str) -> bool:
        return context.get_parameter_source(flag) is ParameterSource.COMMANDLINE

    settings = current_settings()
    if dumps and is_given("kafka"):
        raise click.UsageError("Give dumps or --kafka, not both.")
    if not (dumps or settings.kafka):
        raise click.UsageError("Give a dump, or --kafka HOST:PORT.")
    if dumps and (is_given("wait") or is_given("settle")):
        raise click.UsageError("--wait and --settle need --kafka: a dump does not grow.")
    if junit and any(Path(dump).resolve() == junit.resolve() for dump in dumps):
        raise click.UsageError(f"--junit would overwrite the dump {junit}.")
    catalog = catalog_from_settings()
    # A `SINCE` that is set for the monitor must not leave out a part of a dump unnoticed.
    since = settings.since if is_given("since") or not dumps else None
    if since is not None and since < 0:
        since += clock.now()
    if dumps:
        traffic = _read_dumps(catalog, dumps, since)
    else:
        with tail(checked_connection(settings), catalog.topics, since, clock.now) as topics:
            traffic = traffic_of_cluster(catalog, topics, since, wait=wait, settle=settle)
    result = verify_traffic(traffic, strict=strict, all_paths=all_paths)

    if junit:
        _write_report(junit, junit_xml(result))
    click.echo(json.dumps(json_object(result)) if as_json else "\n".join(map(printable, text_lines(result))))
    for gap in result.gaps:
        warn(printable(gap.text))
    click.echo(conclusion(result), err=as_json)
    context.exit(0 if result.passed else 1)


def _read_dumps(catalog: Catalog, dumps: tuple[str, ...], since: Micros | None) -> Traffic:
    warnings: list[str] = []
    traffic = traffic_of_dumps(catalog, dumps_with_progress(dumps, clock.now(), on_warning=warnings.append), since)
    for warning in warnings:
        if warning.endswith(_EMPTY_DUMP):
            click.echo(f"Note: {warning}", err=True)
        else:
            traffic.dump_warnings.append(warning)
    return traffic


def _write_report(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot write the report: {error.strerror}") from None

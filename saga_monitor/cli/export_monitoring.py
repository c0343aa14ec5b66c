"""Defines `saga-monitor export-monitoring`, which copies out the files for Prometheus and Grafana."""

import shutil
from pathlib import Path

import click

from saga_monitor.config.errors import InputError

_PACKAGE = Path(__file__).parents[1]


@click.command("export-monitoring")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--force", is_flag=True, help="Replace files that differ.")
def export_monitoring(folder: Path, force: bool) -> None:
    """Write the alert rules, runbooks, Grafana dashboard and example configs into FOLDER."""
    copies = {folder / name: source for name, source in _shipped_files().items()}
    try:
        for target, source in copies.items():
            if not force and target.exists() and target.read_bytes() != source.read_bytes():
                raise InputError(f"{target} exists and differs. Choose another folder, or pass --force.")
        for target, source in copies.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
            click.echo(target)
    except OSError as error:
        raise InputError(f"{error.filename or folder} cannot be written: {error.strerror or error}") from None


def _shipped_files() -> dict[Path, Path]:
    """Return the source of each file to export, by its path in the target folder.

    The wheel has these files inside the package, and a checkout has them beside it.
    """
    if (deploy := _PACKAGE / "deploy").is_dir():
        files = {}
    else:
        deploy = _PACKAGE.parent / "deploy"
        files = {Path("docs/alerts.md"): _PACKAGE.parent / "docs/alerts.md"}
    return files | {path.relative_to(deploy): path for path in sorted(deploy.rglob("*")) if path.is_file()}

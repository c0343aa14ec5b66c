"""Collects the results of one run, each beside its target."""

import time
from dataclasses import dataclass, field

import click


def progress(text: str) -> None:
    click.echo(f"{time.strftime('%H:%M:%S')} {text}", err=True)


@dataclass
class Report:
    """A table of results. Each row is also printed when it is added, since a run is long."""

    rows: list[tuple[str, str, str, str]] = field(default_factory=list)

    def note(self, measure: str, value: str) -> None:
        """Add a result that has no target."""
        self._add((measure, value, "", ""))

    def at_least(self, measure: str, value: float, target: float, template: str) -> None:
        self._add((measure, template.format(value), template.format(target), "met" if value >= target else "MISSED"))

    def at_most(self, measure: str, value: float, target: float, template: str) -> None:
        self._add((measure, template.format(value), template.format(target), "met" if value <= target else "MISSED"))

    def markdown(self) -> str:
        rows = [("Measure", "Result", "Target", ""), ("---",) * 4, *self.rows]
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def _add(self, row: tuple[str, str, str, str]) -> None:
        self.rows.append(row)
        progress("  ".join(row))

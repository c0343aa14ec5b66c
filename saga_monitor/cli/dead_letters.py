"""`saga-monitor dead-letters`: list, retry and resolve from a script."""

import click


@click.group("dead-letters")
def dead_letters() -> None:
    """List, retry and resolve dead letters."""

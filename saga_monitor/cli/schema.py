"""Defines `saga-monitor schema`, which prints the JSON Schema of definition files."""

import json

import click

from saga_monitor.config.editor_schema import definition_schema


@click.command()
def schema() -> None:
    """Print the JSON Schema of definition files, for editors."""
    click.echo(json.dumps(definition_schema(), indent=2))

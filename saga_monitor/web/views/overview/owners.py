"""Says who owns the steps that a row names, and where their runbooks are."""

from collections.abc import Iterable
from typing import NamedTuple

from saga_monitor.services.definitions import ActiveDefinitions

# One outage can reach many teams' steps, and a row has one line for them.
_MAX_OWNERS = 3


class Owner(NamedTuple):
    """A step's owner and its runbook. One of the two may be empty."""

    name: str
    runbook: str


def owners_of(definitions: ActiveDefinitions, steps: Iterable[tuple[str, str]]) -> tuple[Owner, ...]:
    """Return the distinct owners of these steps, each of which is given with its saga type first."""
    owners = [
        Owner(definition.owner_of(step), definition.runbook_of(step))
        for saga_type, step in steps
        if (definition := definitions.known.get(saga_type))
    ]
    return tuple(dict.fromkeys(filter(any, owners)))[:_MAX_OWNERS]

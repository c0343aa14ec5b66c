"""The log of each saga's changes of state."""

import logging
from collections.abc import Sequence

log = logging.getLogger("saga_monitor.sagas")

Transition = tuple[str, str, str, str]
"""A saga's type and id, its old state and its new one."""


TRANSITIONS = "transitions"


def log_transitions(transitions: Sequence[Transition]) -> None:
    """One call for a whole batch, of which the formatters make a line each: a call each would slow ingest."""
    if transitions:
        log.info("%d sagas changed their state", len(transitions), extra={TRANSITIONS: transitions})


def describe(saga_type: str, saga_id: str, old: str, new: str) -> str:
    return f"saga {saga_type} {saga_id}: {old} → {new}"

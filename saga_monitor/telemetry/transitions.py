"""Logs each saga's changes of state."""

import logging
from collections.abc import Sequence

log = logging.getLogger("saga_monitor.sagas")

Transition = tuple[str, str, str, str]
"""A saga's type and id, its old state and its new one."""


TRANSITIONS = "transitions"
"""The attribute of a log record that holds its transitions."""


def log_transitions(transitions: Sequence[Transition]) -> None:
    """Log a batch's transitions in one call, since a call for each would slow ingest.

    The formatters in `logs` make a line of each.
    """
    if transitions:
        log.info("%d sagas changed their state", len(transitions), extra={TRANSITIONS: transitions})


def describe(saga_type: str, saga_id: str, old: str, new: str) -> str:
    return f"saga {saga_type} {saga_id}: {old} → {new}"

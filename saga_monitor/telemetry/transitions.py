"""The log of each saga's changes of state."""

import logging
from collections.abc import Sequence

log = logging.getLogger("saga_monitor.sagas")

Transition = tuple[str, str, str, str]
"""A saga's type and id, its old state and its new one."""


def log_transitions(transitions: Sequence[Transition]) -> None:
    for saga_type, saga_id, old, new in transitions if log.isEnabledFor(logging.INFO) else ():
        extra = {"saga_type": saga_type, "saga_id": saga_id, "old_state": old, "new_state": new}
        log.info("saga %s %s: %s → %s", saga_type, saga_id, old, new, extra=extra)

"""What a service says about itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Engine, Table

from participants.chassis.messages import Fields


@dataclass(frozen=True, eq=False)
class Service:
    name: str
    """Also the name of its Celery queue, and the end of its consumer group's."""

    opening_rows: Mapping[Table, Sequence[Fields]] = field(default_factory=dict)

    chore: Callable[[Engine], None] | None = None
    """Work that no record asks for. It runs about once a second."""

    refusal: str = "Refused"
    outage: str = "Service unavailable"
    """How it words a refusal, and a failing compensation, when a fault is switched on."""

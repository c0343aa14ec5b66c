"""Says what the unmatched records cost the store, from the gauges that their writers keep."""

from typing import NamedTuple

from saga_monitor.store.metrics import BYTES, ROWS, UNMATCHED_DISCARDED, UNMATCHED_STORED, read_counters


class UnmatchedCost(NamedTuple):
    """How many unmatched records of one topic are stored now, samples included."""

    topic: str
    rows: int
    size: int
    """The bytes of their keys, values and headers, before compression."""
    discarded: int
    """How many others a setting has kept out of the store, or removed early."""


def unmatched_costs() -> list[UnmatchedCost]:
    """Return the cost of each topic that has or had any, the largest first."""
    counters = read_counters((UNMATCHED_STORED, UNMATCHED_DISCARDED))
    costs = [
        UnmatchedCost(
            topic,
            rows=counters.get((UNMATCHED_STORED, topic, ROWS, ""), 0),
            size=counters.get((UNMATCHED_STORED, topic, BYTES, ""), 0),
            discarded=counters.get((UNMATCHED_DISCARDED, topic, "", ""), 0),
        )
        for topic in {topic for (_, topic, _, _), value in counters.items() if value}
    ]
    return sorted(costs, key=lambda cost: (-cost.size, cost.topic))

"""Weighs the sagas that a transaction is about to fold from all their records, so that none takes on too many."""

from collections.abc import Collection, Mapping

from saga_monitor.store import record_rows

MAX_WEIGHT = 256 << 20
"""What one transaction takes on, which is a few seconds' work. A single saga may weigh more."""
# A record weighs its footprint and this much for its row and its event, so that at most about 16,000 are held.
_RECORD_WEIGHT = 16 << 10
# So few records are light enough, unless they are far larger than Kafka allows by default.
_FEW_RECORDS = 64


def weigh(records: Mapping[int, int]) -> dict[int, int]:
    """Return the weight of each saga, given its number of records. Both are by its row id."""
    footprints = record_rows.footprints_of_sagas(records) if sum(records.values()) > _FEW_RECORDS else {}
    return {saga_id: count * _RECORD_WEIGHT + footprints.get(saga_id, 0) for saga_id, count in records.items()}


def first_bearable(records: Mapping[int, int]) -> list[int]:
    """Return the first of these sagas that one transaction can take on, and at least one."""
    return record_rows.fitting(weigh(records).items(), MAX_WEIGHT)


def is_too_heavy(weights: Collection[int]) -> bool:
    return len(weights) > 1 and sum(weights) > MAX_WEIGHT

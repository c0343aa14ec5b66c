"""Writes sagas and dead letters. Nothing else does. Start with `transaction.unit_of_work`."""

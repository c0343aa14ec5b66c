"""The one write path for sagas and dead letters. Start with `transaction.unit_of_work`."""

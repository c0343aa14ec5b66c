"""The write path: from a batch of records to stored sagas, and their upkeep."""

"""The transactional outbox: the only way in which the monitor writes to Kafka."""

"""Wraps Kafka's clients, so that no other package of the monitor handles them."""

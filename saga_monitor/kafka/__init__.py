"""Kafka clients, kept at the edge."""

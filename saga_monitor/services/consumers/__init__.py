"""Follows the consumer groups of the services: which read each topic, and how far they have read."""

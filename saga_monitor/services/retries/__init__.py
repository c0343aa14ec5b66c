"""Sending a record again: asking for it, the outbox, and recovery after a crash."""

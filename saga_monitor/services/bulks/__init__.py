"""Bulk retries: a canary, then the rest at a rate."""

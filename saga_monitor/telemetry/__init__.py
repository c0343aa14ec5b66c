"""Formats the logs, and keeps secrets out of them."""

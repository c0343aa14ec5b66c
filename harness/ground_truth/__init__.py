"""Checks the monitor against the demo's services, which know what really happened."""

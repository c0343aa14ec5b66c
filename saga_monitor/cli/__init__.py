"""The `saga-monitor` command."""

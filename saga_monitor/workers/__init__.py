"""The loops of the `ingest` and `work` roles."""

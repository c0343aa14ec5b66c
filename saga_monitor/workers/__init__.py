"""Runs the loops of the `ingest` and `work` roles. `roles.loops_for` lists them all."""

"""Definitions, matching and the fold. No I/O, no clock and no Django."""

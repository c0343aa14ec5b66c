"""Holds the definitions, matching and the fold. It has no I/O, no clock and no Django."""

"""Turns the bytes of a record into a value: encodings, schema registries and envelopes."""

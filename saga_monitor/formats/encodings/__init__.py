"""Holds one module for each encoding. `formats.encoding` says what each must provide."""

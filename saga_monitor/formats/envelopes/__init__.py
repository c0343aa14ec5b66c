"""Holds one module for each envelope. `formats.envelope` says what each must provide."""

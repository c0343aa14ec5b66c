"""One file for each envelope: see `formats.envelope`."""

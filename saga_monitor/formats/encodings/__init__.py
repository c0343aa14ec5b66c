"""One file for each encoding: see `formats.encoding`."""

"""Holds the pages on which operators preview, start, watch and control bulk retries and re-sends."""

"""The pages on which operators work through dead letters."""

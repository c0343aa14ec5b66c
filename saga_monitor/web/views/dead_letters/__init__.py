"""Holds the pages on which operators work through dead letters, and re-send for stuck sagas."""

"""Reads what users write: definition files, dumps and settings."""

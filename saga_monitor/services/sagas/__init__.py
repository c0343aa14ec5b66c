"""Reads sagas for the pages and the API: search, timelines, findings and statistics."""

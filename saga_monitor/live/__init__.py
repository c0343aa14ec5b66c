"""Tells open pages and sockets what has changed, through the channel layer."""

"""Pages, the API and sockets."""

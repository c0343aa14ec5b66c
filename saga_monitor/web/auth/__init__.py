"""Signs people in, and finds out who is behind a request."""

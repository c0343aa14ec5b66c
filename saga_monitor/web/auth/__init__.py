"""Signing in, and finding out who is behind a request."""

"""Websockets, and pages that stay current over them."""

"""The dashboard: pages rendered on the server, and kept current over a websocket."""

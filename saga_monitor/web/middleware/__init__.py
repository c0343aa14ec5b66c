"""The layers that every request passes through: proxy handling, size limits and security headers."""

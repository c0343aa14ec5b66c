"""The overview, and the page of each saga type."""

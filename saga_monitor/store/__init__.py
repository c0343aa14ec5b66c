"""Models, queries and the batch write."""

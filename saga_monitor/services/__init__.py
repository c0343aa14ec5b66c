"""One function for each use: track a batch, retry a letter, resolve a saga."""

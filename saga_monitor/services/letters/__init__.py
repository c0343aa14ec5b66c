"""Finding and showing dead letters, and working on them as a team."""

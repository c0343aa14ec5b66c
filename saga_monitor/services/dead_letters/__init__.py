"""What operators and policies do about dead letters: find, retry, edit, re-send, resolve and triage."""

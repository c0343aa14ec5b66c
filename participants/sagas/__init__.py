"""Who answers which record, and how: one file for each saga. `definitions/` says the same to the monitor."""

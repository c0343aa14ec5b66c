"""Actions on many dead letters at once: a bulk retry sends a canary, then the rest at a set rate."""

"""Who runs, where agents can stop."""

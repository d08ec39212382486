"""A cluster from outside: one snapshot of it, and requests to it."""

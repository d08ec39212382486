"""Runs a node: inside a user's program, from a deployed folder, or for a command."""

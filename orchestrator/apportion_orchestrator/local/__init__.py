"""A whole cluster on this machine, for the length of one command."""

"""A node's part in a negotiation: channels, the replicator and the hand-over."""

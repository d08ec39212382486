"""`drives_shares`: neighbours trade real load, on a graph that need never be connected."""

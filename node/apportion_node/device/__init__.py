"""The agent's side of a node: its limits, the moves of its share, and the ways to a device."""

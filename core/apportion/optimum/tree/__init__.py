"""Sums along the spanning tree, and the shares that come back down."""

"""Convex problems whose rows overlap."""

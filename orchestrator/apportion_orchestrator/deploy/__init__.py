"""Writes what a secured cluster needs on several machines: one folder for each part."""

"""Storms of sites whose devices answer back, and whose fuses have meters."""

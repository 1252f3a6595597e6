"""Bounds after each contingency."""

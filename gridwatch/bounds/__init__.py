"""Bounds over a set of injections: the proof, the other methods, and witnesses."""

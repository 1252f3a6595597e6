"""Bounds on an unbalanced three-phase network. See docs/three-phase.md."""

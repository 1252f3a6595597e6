"""The power flow of an unbalanced three-phase network. See docs/three-phase.md."""

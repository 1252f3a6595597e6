"""Steps, and the one way from a step to its verdict."""

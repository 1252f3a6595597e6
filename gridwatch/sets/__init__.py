"""Sets of possible inputs, and ellipsoids that cover them. Knows nothing of grids."""

"""Past forecasts, replayed through the learner and the grid, and scored against what happened."""

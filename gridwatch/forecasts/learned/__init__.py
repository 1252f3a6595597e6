"""Sets of forecast errors, learned from history and calibrated to a joint confidence."""

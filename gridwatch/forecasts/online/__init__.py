"""Learning forecast errors as the messages come, at each lead time."""

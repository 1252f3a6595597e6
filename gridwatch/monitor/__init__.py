"""A grid's live state, and its cycle. It does no I/O, and the clock is an argument."""

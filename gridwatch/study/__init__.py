"""Day-ahead and intraday studies: when they are due, what they assess, and what they found."""

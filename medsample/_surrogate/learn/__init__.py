"""Sequential minimum energy designs: the one loop that fits, acquires and evaluates."""

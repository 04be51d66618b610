"""A surrogate of a log-density: the model itself, and the loop that learns it."""

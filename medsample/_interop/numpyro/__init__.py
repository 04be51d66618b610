"""NumPyro models as targets."""

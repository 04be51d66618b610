"""A simulator with its data, as a target."""

"""A plain function as a target, with any way of describing its parameters."""

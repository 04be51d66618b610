"""The user's target: its parameters, priors and transforms, and its density."""

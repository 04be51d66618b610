"""PyMC: a model as a target, and the `ISEP` step."""

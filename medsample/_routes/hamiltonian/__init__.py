"""The exact sampler for large targets that have a gradient."""

"""Benchmarks of the PyMC step and the emcee move."""

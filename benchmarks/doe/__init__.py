"""Benchmarks of `medsample.doe`."""

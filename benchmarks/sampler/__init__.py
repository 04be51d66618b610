"""Benchmarks of `ms.sample`."""

"""Benchmarks of medsample. See README.md."""

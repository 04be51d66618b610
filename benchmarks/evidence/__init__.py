"""Benchmarks of bridge sampling."""

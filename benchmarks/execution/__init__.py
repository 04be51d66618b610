"""Benchmarks of pools and the journal."""

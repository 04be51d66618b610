"""Benchmarks of sequential MED and its surrogate."""

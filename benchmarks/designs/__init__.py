"""Benchmarks of `ms.med` and `ms.thin`."""

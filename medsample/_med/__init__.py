"""Minimum energy designs: the criterion and the algorithms that optimise it.

Each method of `med` turns a `Request` into a `Selection`, and lives in `anneal/`, `classic/` or
`smed/`. `surrogate/` is the kriging that `smed/` learns. The files here serve them all, and `thin`.
"""

"""Minimum energy designs: the criterion and the algorithms that optimise it.

Each method of `med` turns a `Request` into a `Selection`. Those in `classic/` evaluate the target
itself, and those in `sequential/` learn a surrogate. The files here serve them all, and `thin`.
"""

"""Runs that join several layers: the surrogate route of `sample`, and the methods of `med`."""

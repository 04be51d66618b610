"""Calibration from few runs: search by least squares, and emulate the outputs."""

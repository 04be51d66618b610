"""Minimum energy designs: the criterion, and the selection of points among given ones."""

"""Bambi models as targets."""

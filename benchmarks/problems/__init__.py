"""Posteriors with known answers: `PROBLEMS[name]` and `family(name, seed)`."""

from benchmarks.problems.catalogue import (
    APPLIED,
    DESIGN_SHAPES,
    FAMILIES,
    HELD_OUT,
    PROBLEMS,
    STANDARD,
    SURROGATE_SHAPES,
    family,
)
from benchmarks.problems.record import Problem, boxed

__all__ = [
    "APPLIED",
    "DESIGN_SHAPES",
    "FAMILIES",
    "HELD_OUT",
    "PROBLEMS",
    "STANDARD",
    "SURROGATE_SHAPES",
    "Problem",
    "boxed",
    "family",
]

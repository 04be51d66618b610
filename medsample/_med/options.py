"""The tuning knobs of `med`."""

import numbers
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from medsample._core.checks import check_choice, check_count

RULES = ("adaptive", "paper", "fully_sequential")
_USED_BY = {
    "s": ("anneal", "greedy", "mesa", "exchange"),
    "k": ("greedy", "smed"),
    "candidates": ("greedy", "exchange"),
    "shrink": ("greedy",),
    "whiten": ("greedy", "mesa", "exchange"),
    "local_after": ("mesa",),
    "n_initial": ("anneal", "greedy", "mesa", "smed"),
    "batch_size": ("anneal", "smed"),
    "rule": ("smed",),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class MEDOptions:
    """Tuning knobs for `med`. None of them is needed, and each applies to the methods named.

    Parameters
    ----------
    s : float in [0, 2], optional
        The distance in the criterion: 2 is Euclidean, 0 is the product distance, which keeps
        points apart in every coordinate, and values between are the generalised distance. The
        default is 0 for "mesa" and "exchange", and 2 for "anneal" and "greedy".
    k : float, optional
        The power of the energies that "greedy" and "smed" sum, at least 1. The default is 4p.
        With "greedy", `numpy.inf` counts the largest energy only.
    candidates : int or array_like of shape (m, p), optional
        For "greedy" and "exchange": the points to choose from, or how many to generate. By
        default "greedy" searches the continuous space and "exchange" generates its own.
    shrink : bool
        For "greedy": keep a margin of 0.5 / (n^(1/p) + 1) of each finite range free of points.
    whiten : bool, optional
        Whether to measure distances after removing the target's scales and correlations, or with
        each range scaled to one. The default is True, except for "greedy" in a finite box or on
        `candidates`.
    local_after : float in [0, 1], optional
        For "mesa": the share of the points after which a local quadratic stands in for the
        target. The thesis suggests 0.5. By default it starts only if `max_evals` requires.
    n_initial : int, optional
        The size of the space-filling design that starts "anneal", "greedy", "mesa" or "smed".
    batch_size : int, optional
        The evaluations in each round of "anneal" or "smed".
    rule : {"adaptive", "paper", "fully_sequential"}
        How "smed" places its points. The last two are (11) and (12) of Joseph et al. (2015).

    Examples
    --------
    >>> import medsample as ms
    >>> options = ms.MEDOptions(s=0, candidates=200)
    >>> design = ms.med(lambda x: 0.0, 8, bounds=[(0, 1)] * 2, method="exchange", options=options)
    >>> design.n_evals
    200
    """

    s: float | None = None
    k: float | None = None
    candidates: Any = None
    shrink: bool = False
    whiten: bool | None = None
    local_after: float | None = None
    n_initial: int | None = None
    batch_size: int | None = None
    rule: str = "adaptive"

    def __post_init__(self) -> None:
        _check_range("s", self.s, 0, 2)
        _check_range("k", self.k, 1, np.inf)
        _check_range("local_after", self.local_after, 0, 1)
        check_choice("rule", self.rule, RULES)
        for name in ("shrink", "whiten"):
            if not isinstance(getattr(self, name), bool | None):
                raise TypeError(f"`{name}` must be True or False, not {getattr(self, name)!r}.")
        counts = ["n_initial", "batch_size"]
        if isinstance(self.candidates, numbers.Real):
            counts.append("candidates")
        elif self.candidates is not None:
            object.__setattr__(self, "candidates", _as_candidates(self.candidates))
        for name in counts:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name)))


def check_options(options: Any, method: str) -> MEDOptions:
    """The options to use. One that `method` would ignore is refused."""
    if options is None:
        return MEDOptions()
    if not isinstance(options, MEDOptions):
        raise TypeError(f"`options` must be a medsample.MEDOptions, but got {options!r}.")
    for option in fields(options):
        value = getattr(options, option.name)
        is_set = value is not None and (option.default is None or value != option.default)
        if is_set and method not in _USED_BY[option.name]:
            listed = " or ".join(map(repr, _USED_BY[option.name]))
            raise ValueError(
                f"`options.{option.name}` does not apply to method={method!r}. Leave it out, or "
                f"use method={listed}."
            )
    return options


def _check_range(name: str, value: Any, low: float, high: float) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, but got {value!r}.")
    if not low <= float(value) <= high:
        raise ValueError(f"`{name}` must be between {low} and {high}, but got {value!r}.")


def _as_candidates(candidates: Any) -> np.ndarray:
    try:
        points = np.array(candidates, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise ValueError(
            "`candidates` must be a count, or finite points of shape (m, p), one a row."
        )
    return points.reshape(len(points), -1)

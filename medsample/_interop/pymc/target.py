"""Describe the flat vector of a PyMC model in the terms that the samplers search by."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from medsample._core.types import Array
from medsample._interop.pymc.layout import ModelLayout
from medsample._interop.pymc.model import FlatModel, initial_point
from medsample._interop.pymc.prior import ModelPrior
from medsample._target.parameters import Parameters
from medsample._target.wording import Wording

_SCATTERED_STARTS = 12  # each costs a climb, and only has to find the posterior's scale


def describe_model(flat: FlatModel, prior: ModelPrior, hints: Sequence[Array] = ()) -> Parameters:
    """The search starts from the prior if it can be drawn from, and else from rough points."""
    high = np.where(flat.circular, np.pi, np.inf)
    starts = np.vstack([*hints, flat.ravel(flat.point)])
    starts = starts[np.isfinite(starts).all(axis=1)]  # an ordered variable starts with ties
    if not prior.can_draw:
        scattered = prior.scatter(np.random.default_rng(0), _SCATTERED_STARTS)
        starts = np.vstack([starts, scattered])
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        if not len(starts):
            starts = np.zeros((1, flat.size))
    return Parameters(
        -high,
        high,
        flat.circular,
        names=flat.labels,
        x0=starts if len(starts) else None,
        reference=prior if prior.can_draw else None,
        wording=Wording(
            limit="narrow the variable's prior, or truncate it with pm.Truncated",
            start="give the variables an `initval`",
            variables=ModelLayout(flat).free_variables,
        ),
    )


def read_x0(flat: FlatModel, x0: Any) -> list[Array]:
    """Vectors from values by variable name. The model's initial values fill the gaps."""
    guesses = [] if x0 is None else [x0] if isinstance(x0, Mapping) else x0
    names = [rv.name for rv in flat.rvs]
    if not isinstance(guesses, Sequence) or not all(isinstance(g, Mapping) for g in guesses):
        raise TypeError(
            "With a PyMC model, `x0` must be a dict of values by variable name, such as "
            f"{{{names[0]!r}: ...}}, or a list of such dicts, but got {x0!r}."
        )
    starts = []
    for guess in guesses:
        if unknown := [key for key in guess if getattr(key, "name", key) not in names]:
            raise ValueError(f"`x0` has {unknown}, but the model's free variables are {names}.")
        try:
            start = flat.ravel(initial_point(flat.model, guess))
        except (AssertionError, TypeError, ValueError):
            start = np.empty(0)
        if start.shape != (flat.size,) or not np.isfinite(start).all():
            raise ValueError(
                f"`x0` has {guess}, which does not fit the model. Give each variable its own "
                "shape and a value inside its bounds, and give every ordered variable a value."
            )
        starts.append(start)
    return starts

"""Adding a batch of runs to a design, by any criterion."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from medsample._core.checks import check_choice, make_rng
from medsample._core.errors import warn
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Seed
from medsample.doe import _response_batch, _variance_batch
from medsample.doe._box import Box, as_points, as_responses, check_size, in_order_of
from medsample.doe._correlation import KINDS, Correlation
from medsample.doe._distance_batch import distance_batch
from medsample.doe._extend import binned_batch, choose_bins
from medsample.doe._fit import TooFewPoints
from medsample.doe._kriging import MAX_POINTS, Kriging, check_theta
from medsample.doe._latin import check_shape

Criterion: TypeAlias = Literal[
    "distance",
    "bins",
    "weighted_distance",
    "entropy",
    "imse",
    "max_mse",
    "eigf",
    "cross_validation",
    "expected_improvement",
]

CRITERIA = get_args(Criterion)
MODEL_FREE = ("distance", "bins")
MAX_BATCH = 300


def check_model(model: Any) -> None:
    """Refuse a `model` that is neither None nor a Kriging."""
    if model is not None and not isinstance(model, Kriging):
        raise TypeError(f"`model` must be a `doe.Kriging`, but got {model!r}.")


def fit_copy(model: Kriging | None, x: Array, y: Array) -> Kriging:
    """A fresh model with the options of `model`, fitted to the runs that did not fail."""
    if not np.isfinite(y).any():
        raise TooFewPoints('`y` has no finite value to model. Use criterion="distance".')
    fresh = Kriging() if model is None else type(model)(**model.get_params())
    return fresh.fit(x[np.isfinite(y)], y[np.isfinite(y)])


def propose(
    criterion: str,
    old: Array,
    failed: Array,
    m: int,
    model: Kriging | None,
    box: Box,
    maximize: bool,
    rng: np.random.Generator,
) -> Array:
    """m new points of the unit cube. With no model to read, they are chosen by distance."""
    n, d = old.shape
    if criterion == "bins":
        levels = int(np.clip(round((n + m) ** (1 / d)), 2, 4))
        return binned_batch(old, choose_bins(old, m, levels, rng), levels, 1.0, rng)
    if criterion == "distance" or model is None or np.ptp(model.y_) == 0:
        return distance_batch(old, m, np.ones(d), rng)
    fit, theta = model._fitted(), model.theta_ * box.width**2
    if criterion == "weighted_distance":
        return distance_batch(old, m, theta, rng)
    if criterion in _variance_batch.CRITERIA:
        return _variance_batch.variance_batch(criterion, old, m, fit.kind, theta, rng)
    return _response_batch.response_batch(criterion, old, failed, m, fit, box, maximize, rng)


@shielded
def augment(
    x: ArrayLike,
    m: int,
    *,
    y: ArrayLike | None = None,
    model: Kriging | None = None,
    criterion: Criterion | None = None,
    maximize: bool = False,
    bounds: Any = None,
    random_seed: Seed = None,
) -> Array:
    """Choose the next m runs of an experiment.

    Parameters
    ----------
    x : array_like, shape (n, d)
        Every run so far, at most 5,000. New runs repeat none of them.
    m : int
        The size of the batch, at most 300.
    y : array_like, shape (n,), optional
        The responses, to which a kriging model is fitted. NaN marks a run that failed.
    model : Kriging, optional
        Without `y`, a fitted model to use as it is; rows of `x` that it has not seen count as
        runs in progress. With `y`, a model whose options are copied.
    criterion : str, optional
        The default is "imse" given `y` or `model`, and otherwise "distance". Only the first two
        work without either.

        - "distance": maximise the least distance from a new run to any other.
        - "bins": a bin-based Latin hypercube with 2 to 4 bins an input; see `extend_lhd`.
        - "weighted_distance": as "distance", with each input weighted by the model's θ.
        - "entropy": maximise the determinant of the batch's predictive covariance.
        - "imse", "max_mse": minimise the mean or the largest prediction variance over the box.
          These two and "entropy" also keep new runs from settling right beside others.
        - "eigf": expected improvement for global fit, which seeks out steep regions.
        - "cross_validation": leave-one-out error times the distance to the nearest run.
        - "expected_improvement": seek the minimum of the response.
    maximize : bool
        Make "expected_improvement" seek the maximum.
    bounds : sequence of (low, high), dict or scipy.optimize.Bounds, optional
        The box of the experiment. The default is the unit cube.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray, shape (m, d)
        The new runs only.

    Examples
    --------
    >>> from medsample import doe
    >>> doe.augment(doe.grid(2, 2), 1, random_seed=0).round(2)
    array([[0.5, 0.5]])
    """
    points = as_points("x", in_order_of(bounds, x))
    n, d = points.shape
    if n > MAX_POINTS:
        raise ValueError(f"`x` has {n:,} runs, over the limit of {MAX_POINTS:,}. Pass a subset.")
    m = check_size("m", m, MAX_BATCH, "Add the runs in several batches.")
    box = Box.parse(bounds, d)
    old, rng = box.to_unit("x", points), make_rng(random_seed)
    check_model(model)
    if criterion is None:
        criterion = "distance" if y is None and model is None else "imse"
    check_choice("criterion", criterion, CRITERIA)
    responses = None if y is None else as_responses(y, n)
    failed = np.zeros(n, bool) if responses is None else ~np.isfinite(responses)

    if criterion in MODEL_FREE:
        model = None
    elif responses is not None:
        model = fit_copy(model, points, responses)
        if failed.any():
            warn(
                f"{failed.sum()} of {n} runs failed: their response is NaN or infinite. They are "
                "left out of the model, and not repeated. Narrow `bounds` if a region always fails."
            )
    elif model is None:
        raise ValueError(f"The {criterion!r} `criterion` needs responses `y` or a fitted `model`.")
    elif len(model._fitted().theta) != d:
        raise ValueError(f"`model` was fitted to {len(model.theta_)} inputs, but `x` has {d}.")
    else:
        model._check_columns(in_order_of(bounds, x))
    return box.from_unit(propose(criterion, old, failed, m, model, box, maximize, rng))


@shielded
def kriging_design(
    n: int,
    d: int,
    *,
    criterion: Literal["entropy", "imse", "max_mse"] = "imse",
    correlation: Correlation = "gaussian",
    theta: ArrayLike | None = None,
    bounds: Any = None,
    random_seed: Seed = None,
) -> Array:
    """A maximum-entropy, IMSE or maximum-MSE design for a Gaussian process with a known mean.

    Parameters
    ----------
    n, d : int
        The numbers of runs (at most 300) and of inputs (at most 200).
    criterion : {"entropy", "imse", "max_mse"}
        As for `augment`.
    correlation : {"gaussian", "matern52", "matern32", "matern52_product"}
    theta : float or array_like of shape (d,), optional
        As for `Kriging`, in the units of `bounds`. The default is 2 n^(2/d) / d for each input of
        the unit cube, which leaves neighbouring runs moderately correlated. If θ is so extreme that
        all designs score alike to working precision, it is rescaled, keeping its ratios.
    bounds, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)

    Examples
    --------
    >>> from medsample import doe
    >>> doe.kriging_design(1, 2, criterion="imse", random_seed=0).round(2)
    array([[0.5, 0.5]])
    """
    n, d = check_shape(n, d, MAX_BATCH)
    check_choice("criterion", criterion, _variance_batch.CRITERIA)
    check_choice("correlation", correlation, KINDS)
    box = Box.parse(bounds, d)
    if theta is None:
        unit_theta = np.full(d, 2 * n ** (2 / d) / d)
    else:
        unit_theta = check_theta(theta, d) * box.width**2
    return box.from_unit(
        _variance_batch.variance_batch(
            criterion, np.empty((0, d)), n, correlation, unit_theta, make_rng(random_seed)
        )
    )

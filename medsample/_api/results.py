"""Read what `sample` stored beside its draws."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from medsample._core.doubts import Doubt
from medsample._core.float_errors import shielded
from medsample._core.types import Array
from medsample._core.weights import effective_size
from medsample._evidence.compare import fingerprint, observed_data
from medsample._evidence.record import Evidence
from medsample._interop.draws import flatten_variables
from medsample._interop.result import FORMAT_VERSION, importance_weights


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Independent draws with importance weights. `weighted_sample` returns it.

    Attributes
    ----------
    variables : dict of ndarray
        The posterior's variables, each of shape (n, ...), without a model's Deterministics.
    weights : ndarray of shape (n,)
        They sum to 1.

    Examples
    --------
    >>> import medsample as ms
    >>> result = ms.sample(lambda x: -50 * x[0], bounds=[(0, 1)], random_seed=0)
    >>> weighted = ms.weighted_sample(result)
    >>> (weighted.weights @ weighted.points).round(2)
    array([0.02])
    """

    variables: dict[str, np.ndarray] = field(repr=False)
    weights: Array

    @property
    def points(self) -> Array:
        """The variables side by side, shape (n, p)."""
        return flatten_variables(self.variables, 1)

    @property
    @shielded
    def ess(self) -> float:
        """Kish's effective sample size."""
        return effective_size(self.weights)


def stored_attrs(result: Any) -> dict[str, Any]:
    try:
        attrs = dict(result["posterior"].attrs)
    except (AttributeError, IndexError, KeyError, TypeError):
        attrs = {}
    if "medsample_format" not in attrs:
        raise ValueError(
            "`result` must come from `ms.sample`. For the evidence of other draws, such as "
            "those of `pm.sample`, call `ms.bridge_sampling(draws, target)`."
        )
    if attrs["medsample_format"] > FORMAT_VERSION:
        raise ValueError(
            f"`result` was saved by medsample {attrs.get('medsample_version')} in a newer format. "
            "Upgrade medsample to read it."
        )
    return attrs


def _group(result: Any, name: str) -> Any:
    reason = stored_attrs(result)["reason"]
    if name not in result:
        raise ValueError(f"`result` has no {name!r} group. {reason or 'Keep it when you save.'}")
    return result[name]


@shielded
def evidence(result: Any) -> Evidence:
    """The marginal likelihood that `sample` estimated. It costs no evaluation.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `sample` returned, or the same read back from netCDF.

    Returns
    -------
    Evidence
        With `prior` or a PyMC model, `log_z` is the log marginal likelihood. Otherwise it is
        the log of the integral of the density.

    Examples
    --------
    >>> import medsample as ms
    >>> result = ms.sample(lambda x: -50 * x[0], bounds=[(0, 1)], random_seed=0)
    >>> found = ms.evidence(result)
    >>> round(found.log_z, 1), found.reliable
    (-3.9, True)
    """
    attrs = stored_attrs(result)
    return Evidence(
        float(attrs["log_z"]),
        float(attrs["log_z_se"]),
        bool(attrs["reliable"]),
        str(attrs["reason"]),
        doubts=tuple(Doubt(**doubt) for doubt in json.loads(attrs.get("doubts", "[]"))),
        method=str(attrs["log_z_method"]),
        _data=fingerprint(observed_data(result).values()),
        _open_prior=bool(attrs["open_prior"]),
    )


@shielded
def weighted_sample(result: Any) -> WeightedSample:
    """The run's independent proposals, accepted or not, with importance weights.

    It wastes no refused proposal, so it beats the chains most where acceptance is low. On the
    surrogate route it is the sample that the draws were taken from, and shares their error.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `sample` returned, or the same read back from netCDF.

    Returns
    -------
    WeightedSample
        Its `points` have shape (n, p), and its `weights` shape (n,).

    Examples
    --------
    >>> import medsample as ms
    >>> result = ms.sample(lambda x: -x @ x / 2, x0=[1, 1], random_seed=0)
    >>> ms.weighted_sample(result).ess > 10_000
    True
    """
    group = _group(result, "weighted")
    variables = {str(name): variable.values for name, variable in group.data_vars.items()}
    return WeightedSample(variables, importance_weights(group))


@shielded
def plot_run(result: Any, *, parameters: Sequence[int | str] | None = None) -> Any:
    """Plot a run's course: how the fit improved, and what it evaluated or proposed over its draws.

    For a `Calibration`, it also shows the data against the predictive band, and the residuals.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `sample` returned.
    parameters : one or two indices or labels, optional
        The parameters to show, such as ``("mu", "x[3]")``. By default, the first two.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import medsample as ms
    >>> result = ms.sample(lambda x: -x @ x / 2, x0=[1, 1], random_seed=0)
    >>> figure = ms.plot_run(result)
    """
    from medsample._interop.plots.run import draw_run

    course = _group(result, "exploration")
    outputs = result["outputs"] if "outputs" in result else None  # noqa: SIM401
    return draw_run(course, result["posterior"], result["sample_stats"], parameters, outputs)

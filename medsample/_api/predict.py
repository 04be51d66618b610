"""`predict`: predictive draws and pointwise log-likelihoods, with no further run."""

from typing import Any

from medsample._api.results import stored_attrs
from medsample._core.checks import check_memory, make_rng
from medsample._core.errors import warn
from medsample._core.float_errors import shielded
from medsample._core.types import Seed
from medsample._interop.arviz import add_group
from medsample._interop.calibration.predictive import Predictive

_COPIES = 7  # of the outputs at every draw: the three groups, and what it takes to make them


@shielded
def predict(result: Any, *, random_seed: Seed = None) -> Any:
    """Add ArviZ's predictive groups to the result of a `Calibration`. It costs no run.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `sample` returned, or the same read back from netCDF. It is left as it is. To predict
        for fewer draws, pass ``result.sel(draw=slice(None, None, 10))``.
    random_seed : int or numpy.random.Generator, optional
        By default, the run's own.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With three more groups, whose variables have shape (chain, draw, ...) and the outputs'
        names and labels. ``predictions`` has the outputs, ``posterior_predictive`` has them with
        noise, and ``log_likelihood`` has a term for each observation, for ``az.loo``.

    Examples
    --------
    >>> import numpy as np
    >>> import medsample as ms
    >>> t, y = np.arange(5.0), [0.1, 0.9, 2.1, 3.0, np.nan]
    >>> model = ms.Calibration(lambda x: x[0] * t, observed=y, noise=0.1)
    >>> result = ms.predict(ms.sample(model, prior=[(0, 5)], max_evals=40, random_seed=0))
    >>> round(float(result["predictions"]["y"][..., -1].mean()), 1)
    4.0
    """
    attrs = stored_attrs(result)
    if "outputs" not in result:
        raise ValueError(
            "`result` holds no outputs of a simulator. Sample an `ms.Calibration`, and keep the "
            "group 'outputs' when you save. For a PyMC model, name its Op's outputs with a "
            "Deterministic, and `pm.sample_posterior_predictive` will then need no call."
        )
    predictive = Predictive(group := result["outputs"])
    draws, size = group.sizes["chain"] * group.sizes["draw"], group.sizes["output"]
    check_memory(8 * _COPIES * draws * size, f"{draws:,} draws of {size:,} outputs")
    rng = make_rng(int(attrs["random_seed"]) if random_seed is None else random_seed).spawn(1)[0]
    outputs = predictive.outputs()
    if not predictive.has_noise:
        warn(
            "`log_likelihood` is your own function, which cannot be drawn from, so "
            "`posterior_predictive` holds the outputs without their noise. Add it to those draws."
        )
    replicates = predictive.replicates(outputs, rng) if predictive.has_noise else outputs
    groups = {
        "predictions": predictive.dataset(outputs),
        "posterior_predictive": predictive.dataset(replicates),
        "log_likelihood": predictive.log_likelihood(outputs),
    }
    result = result.copy()
    for name, dataset in groups.items():
        if dataset is not None:
            add_group(result, name, dataset)
    return result

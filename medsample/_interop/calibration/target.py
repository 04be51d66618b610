"""`Calibration`: a simulator, its data and their noise."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from medsample._core.float_errors import shielded
from medsample._execution.outputs import flatten

MAX_OUTPUTS = 200_000  # five hundred runs of them then take about 3 GB to emulate


class Calibration:
    """A simulator and the data that it should explain, as a target for `sample` and the rest.

    On a small `max_evals`, `sample` then searches by least squares and emulates the outputs, which
    takes far fewer runs than a log-likelihood would. Allow about 40 a costly parameter.

    Parameters
    ----------
    simulate : callable or None
        From the costly parameters, shape (p,) and in the prior's order, to the outputs: an array,
        a pandas or xarray object, or a dict of them. It returns NaN if the run fails. With
        `AskTell` you run the simulator yourself, so it may be None.
    observed : array_like, pandas or xarray object, or dict of them
        The data, matched to the outputs by name and label, or else by position. NaN marks a
        missing value. Outputs with no observation are predictions.
    noise : float, str, array_like or dict, optional
        The errors are normal. Give one standard deviation, one for each observation, or their
        covariance matrix. In place of a deviation, give the name of a parameter of the prior. A
        dict has an entry for each name in `observed`.
    log_likelihood : callable, optional
        In place of `noise`: ``log_likelihood(outputs, observed, **cheap)`` gives the
        log-likelihood, or better, one term for each observation.
    cheap : sequence of str
        The parameters of the prior that `log_likelihood` takes and `simulate` does not.

    Examples
    --------
    >>> import numpy as np
    >>> import medsample as ms
    >>> t = np.linspace(0, 4, 20)
    >>> y = np.random.default_rng(0).normal(3 * np.exp(-t), 0.05)
    >>> model = ms.Calibration(lambda x: x[0] * np.exp(-x[1] * t), observed=y, noise="sigma")
    >>> prior = {"height": (0, 100), "rate": (0, 10), "sigma": (0, 1)}
    >>> result = ms.sample(model, prior=prior, max_evals=80, random_seed=0)
    >>> round(float(result["posterior"]["rate"].mean()), 1)
    1.0
    """

    @shielded
    def __init__(
        self,
        simulate: Callable[..., Any] | None,
        *,
        observed: Any,
        noise: Any = None,
        log_likelihood: Callable[..., Any] | None = None,
        cheap: Sequence[str] = (),
    ) -> None:
        if simulate is not None and not callable(simulate):
            raise TypeError(f"`simulate` must be a function, but got {simulate!r}.")
        if (noise is None) == (log_likelihood is None):
            raise TypeError(
                "Give either `noise`, such as noise=0.1 or noise='sigma', or `log_likelihood`."
            )
        if log_likelihood is not None and not callable(log_likelihood):
            raise TypeError(f"`log_likelihood` must be a function, but got {log_likelihood!r}.")
        self.cheap = (cheap,) if isinstance(cheap, str) else tuple(cheap)
        if self.cheap and log_likelihood is None:
            raise TypeError(
                "`cheap` goes with `log_likelihood`. Names in `noise` are cheap already."
            )
        try:
            values = flatten(observed)[0]
        except (TypeError, ValueError) as error:
            raise TypeError(f"`observed` must hold numbers only, but {error}.") from None
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError("`observed` must hold finite numbers, with NaN for a missing one.")
        if len(values) > MAX_OUTPUTS:
            raise ValueError(
                f"`observed` has {len(values):,} entries, and the limit is {MAX_OUTPUTS:,}. "
                "Average or thin them, and the outputs alike."
            )
        self.simulate, self.observed, self.noise = simulate, observed, noise
        self.log_likelihood = log_likelihood

    def __repr__(self) -> str:
        name = getattr(self.simulate, "__name__", "simulate") if self.simulate else None
        return f"Calibration({name}, {len(flatten(self.observed)[0]):,} observations)"

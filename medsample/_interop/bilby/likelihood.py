"""A bilby likelihood as a function of one point."""

import inspect
import threading
from typing import Any

from bilby.core.prior import Prior

from medsample._core.types import Array
from medsample._execution.fingerprint import parts_of
from medsample._interop.bilby.checks import FORBIDDEN
from medsample._interop.bilby.prior import CubePrior

_state_lock = threading.RLock()  # a pool of threads shares one likelihood's `parameters`


@parts_of.register(Prior)
def _(prior: Any) -> list[Any]:
    """For a journal's fingerprint: without its last random draw."""
    return [type(prior), vars(prior) | {"least_recently_sampled": None}]


class PointLikelihood:
    """bilby's own call inspects and copies each time, which costs more than a simple model."""

    def __init__(self, likelihood: Any, prior: CubePrior, use_ratio: bool) -> None:
        self._likelihood, self._prior = likelihood, prior
        self._method = likelihood.log_likelihood_ratio if use_ratio else likelihood.log_likelihood
        self._takes_parameters = _takes_parameters(self._method)
        # The inherited ratio takes `parameters`, but drops them if `log_likelihood` does not.
        is_passed = self._takes_parameters and _takes_parameters(likelihood.log_likelihood)
        self._has_state = not is_passed or bool(getattr(likelihood, "_parameters", None))

    def __call__(self, theta: Array) -> Any:
        if self._prior.is_cut and not self._prior.allows(theta[None])[0]:
            return FORBIDDEN
        parameters = self._prior.named(theta)
        if not self._has_state:
            return self._method(parameters=parameters)
        with _state_lock:
            self._likelihood.parameters.update(parameters)
            return self._method(parameters=parameters) if self._takes_parameters else self._method()


@parts_of.register
def _(function: PointLikelihood) -> list[Any]:
    # Not the priors, which hold their last random draws. `check_journal` tests the constraints.
    prior = function._prior
    tied = [prior.priors[key].condition_func for key in prior.tied]
    return [function._method, prior.keys, prior.fixed, tied]


def _takes_parameters(method: Any) -> bool:
    return "parameters" in inspect.signature(method).parameters

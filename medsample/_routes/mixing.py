"""Whether Markov chains have mixed."""

import numpy as np

from medsample._core.types import Array
from medsample._evidence.diagnostics import bulk_ess, r_hat
from medsample._routes.options import MORE_EFFORT

_MIN_ESS = 1000  # fewer leave a marginal's quantiles off by more than 0.04
_MIN_ESS_SHARE = 0.1  # a user who asks for few draws expects few effective ones
_MAX_R_HAT = 1.01  # Vehtari and others (2021)


def mixing_doubts(points: Array) -> list[str]:
    """Why chains of shape (chain, draw, dim) have not mixed."""
    doubts, columns, size = [], np.moveaxis(points, 2, 0), points[..., 0].size
    ess = min(bulk_ess(column) for column in columns)
    if ess < min(_MIN_ESS, _MIN_ESS_SHARE * size):
        doubts.append(
            f"The effective sample size is only {ess:.0f} of {size} draws. "
            f"Ask for more `draws`, or pass {MORE_EFFORT}."
        )
    # Short chains differ by chance, by about their number over the ESS.
    limit = _MAX_R_HAT + min(4 * len(points) / ess, 0.5)
    if (worst := max(r_hat(column) for column in columns)) > limit:
        doubts.append(
            f"The chains disagree (R-hat = {worst:.3f}). Ask for more `draws`, or pass "
            f"{MORE_EFFORT}."
        )
    return doubts

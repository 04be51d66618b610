"""Skip rounds of refinement when the target is one normal under a transport map."""

import numpy as np
from numpy.typing import NDArray

from medsample._core.weights import largest_power, normalise, prune
from medsample._mixture.choose import narrow_columns
from medsample._mixture.fit import parameters_per_component
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import TAIL_WEIGHTS, Proposal
from medsample._mixture.transform import Transform
from medsample._mixture.transport_fit import fit_conditionals
from medsample._mixture.transport_regression import regress_transport
from medsample._routes.exact.rounds import Round

_EXACT_MISFIT = 0.05  # the variance of log(target / fit)
_ROUGH_MISFIT = 0.5  # still an efficiency of over a half
_SPARE_POINTS = 300  # beyond two for each parameter of a normal, for the map's own
_MIN_SUPPORT = 0.9  # of the draws; the values say nothing of where the support ends
_MIN_GAIN = 0.1  # in log efficiency, as it is judged on the points that were fitted
_LOST = 0.05  # an efficiency so low that even a rough fit is a gain
_LIGHT = 0.25  # of an even share of the weight; lighter points are thinned, to save time


def fit_map_to_log_density(
    last: Round, intervals: NDArray[np.bool_], rng: np.random.Generator
) -> Proposal | None:
    """The map and normal fitted to the round's values, if they explain them and gain on it."""
    used = last.values > -np.inf
    points, values, log_weights = last.points[used], last.values[used], last.log_weights[used]
    dim = points.shape[1]
    wanted = _SPARE_POINTS + 2 * parameters_per_component(dim)
    if len(points) < max(2 * wanted, _MIN_SUPPORT * len(used)):
        return None
    # The values need no importance weights, only points that are near the mass and many enough.
    power = largest_power(np.zeros(len(points)), log_weights, wanted / len(points), 1.0)
    rows, weights = prune(normalise(power * log_weights), _LIGHT / wanted, rng)
    points, values = points[rows], values[rows]
    straight = narrow_columns(points, weights, intervals)
    images, log_jacobian = Transform(straight).forward(points)
    if (transport := fit_conditionals(images, weights, rng)) is None:
        return None
    transport, misfit = regress_transport(transport, images, values - log_jacobian, weights)
    if not misfit < (_ROUGH_MISFIT if last.efficiency < _LOST else _EXACT_MISFIT):
        return None
    normal = Mixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])
    found = Proposal(normal, Transform(straight, transport), float(np.clip(misfit, *TAIL_WEIGHTS)))
    # The round's own evidence is far too low if it missed the mass, so the fit's is used.
    log_z = np.average(values - found.log_pdf(points), weights=weights)
    cost = last.cost_of(found) + last.log_z - log_z
    return found if cost < -np.log(last.efficiency) - _MIN_GAIN else None

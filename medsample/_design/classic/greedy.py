"""The greedy algorithm of Joseph et al. (2015, section 2.3)."""

import numpy as np

from medsample._core.types import Array
from medsample._design.classic.given import evaluate_candidates
from medsample._design.classic.growth import Growth
from medsample._design.classic.region import Region
from medsample._design.request import Request, Selection
from medsample._med.criterion import shrink_margin
from medsample._modes.optimiser import LINE_TRIALS, Peaks, maximise

_CLIMBS, _ITERATIONS = 3, 10


def greedy_design(request: Request) -> Selection:
    """Start at the mode, and add each time the point of least total energy, equation (8)."""
    options, dim = request.options, request.dim
    k = 4 * dim if options.k is None else options.k
    margin = shrink_margin(request.n, dim) if options.shrink else 0.0
    if options.candidates is not None:
        return _from_candidates(request, margin, k)
    request.require(4 * request.n_new + 4 * dim + 8, "greedy")
    region = Region.of(request, margin)
    spare = request.remaining - 4 * request.n_new
    if not len(request.kept):
        region.find_modes(max(spare / 4, min(spare, 4 * dim + 8)))
    region = region.turned(*region.supported())
    peak = region.measure_peak(spare / 4)
    # The paper scales the box to a cube. With no box, only the target itself can set the scales.
    unbounded = not np.isfinite(region.high - region.low).all()
    growth = Growth(region, peak, unbounded if options.whiten is None else options.whiten, k)
    growth.offer(*region.supported())
    return growth.complete(lambda allowance: _search(growth, allowance))


def _from_candidates(request: Request, margin: float, k: float) -> Selection:
    region, points, values = evaluate_candidates(request, margin)
    region = region.turned(points, values)
    peak = region.measure_peak(request.remaining) if request.options.whiten else None
    growth = Growth(region, peak, peak is not None, k)
    # From an arbitrary start, even a flat density gives a poor design: ties go to the centre.
    order = np.argsort(np.linalg.norm(region.to_unit(points) - 0.5, axis=1), kind="stable")
    growth.offer(points[order], values[order])
    return growth.complete(lambda allowance: None)


def _search(growth: Growth, allowance: float) -> None:
    """Scatter new candidates, then climb the criterion from the best of all those stored."""
    dim, rng, candidates = growth.dim, growth.request.rng, growth.candidates
    size = int(min(2 * dim + 12, allowance if allowance < 3 * dim + 20 else allowance / 3))
    centres = candidates.design[rng.integers(len(candidates.design), size=size)]
    lengths = rng.uniform(0.1, 1.5, (size, 1))
    scatter = centres + lengths * rng.standard_normal((size, dim)) @ growth.axes
    scatter[: size // 4] = growth.metric(rng.random((size // 4, dim)))
    growth.evaluate(growth.clip(scatter))

    iterations = int(min((allowance - size - 1) // (dim + LINE_TRIALS), _CLIMBS * _ITERATIONS))
    best = candidates.best(max(-(-iterations // _ITERATIONS), 1))
    if not len(best) or (each := iterations // len(best) - (len(best) > 1)) < 1:
        return

    def objective(coordinates: Array) -> Array:
        # Times 2p, the criterion is on the scale of a log-density, as `climb` expects.
        return 2 * dim * growth.evaluate(growth.clip(coordinates), store=False)

    starts = candidates.coordinates[best]
    peaks = Peaks.at(starts, 2 * dim * candidates.scores[best], growth.axes.T)
    spacing = [
        np.linalg.norm(np.linalg.solve(growth.axes.T, (candidates.design - x).T), axis=0).min()
        for x in starts
    ]
    peaks.bases *= np.minimum(np.array(spacing) / np.sqrt(2 * dim), 1)[:, None, None]
    ends = maximise(objective, peaks, each).points
    growth.evaluate(growth.clip(ends[(ends != starts).any(axis=1)]))

"""The exchange algorithm as a method of `med`, on given or generated candidates."""

import numpy as np

from medsample._core.types import Array
from medsample._core.whitening import Whitening
from medsample._design.annealed import anneal, usual_evals
from medsample._design.calibrate import reference_size
from medsample._design.classic.given import evaluate_candidates
from medsample._design.classic.region import Region
from medsample._design.request import Request, Selection
from medsample._med.exchange import select_med
from medsample._med.thinning import is_among
from medsample._surrogate.learn.freeze import freeze
from medsample._surrogate.model.check import stratified
from medsample._target.rounds import done_so_far

_CANDIDATES_PER_POINT = 10


def exchange_design(request: Request) -> Selection:
    """The candidates that best form a minimum energy design (Gu 2016, section 1.3)."""
    if request.options.candidates is None:
        points, values = _generate(request)
        region = Region.around(request, points)
    else:
        region, points, values = evaluate_candidates(request)
    return Selection(exchange(request, region, points, values))


def exchange(request: Request, region: Region, points: Array, values: Array) -> Array:
    """Choose from distinct points of positive density, after those that must be kept."""
    kept, keep = request.kept, len(request.kept)
    fresh = ~is_among(points, kept)
    points = np.vstack([kept, points[fresh]])
    values = np.r_[request.log_density(kept), values[fresh]]
    unit = region.turned(points, values).to_unit(points)
    size, is_flat = max(request.n, 10 * region.dim), len(np.unique(values[keep:])) < 2
    if request.options.whiten is not False and not is_flat and len(unit) >= 2 * size:
        # Candidates need not follow the target, but a design roughly does, so it gives the scales.
        for _ in range(2):
            rough = select_med(unit, values, size, request.rng, steps=0)
            unit = Whitening.fit(unit[rough], ridge=1e-9)(unit)
    steps = min(50 * len(unit), 10**6)
    rows = select_med(unit, values, request.n, request.rng, s=request.s, steps=steps, keep=keep)
    return points[rows]


def _generate(request: Request) -> tuple[Array, Array]:
    """Anneal toward the target, then evaluate draws from what was learnt."""
    evaluator, dim = request.evaluator, request.dim
    request.require(2 * request.n_new + 8 * (dim + 1), "exchange")
    learner = anneal(request, min(usual_evals(dim), request.remaining // 2))
    size = int(min(_CANDIDATES_PER_POINT * request.n_new, request.remaining))
    sample = freeze(learner, done_so_far(evaluator), reference_size(size, dim)).sample
    evaluator.progress.stage("Evaluating the candidates", size)
    rows = np.unique(stratified(sample.z, sample.weights, size, request.rng))
    request.log_density(learner.regions.symmetry.unfold(sample.z[rows], request.rng))
    points, values = request.evaluated()
    return points[values > -np.inf], values[values > -np.inf]

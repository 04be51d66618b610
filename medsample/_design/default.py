"""The default method of `med`, which calls on the sampler when the budget is ample."""

from dataclasses import replace

import numpy as np

from medsample._core.doubts import Doubt
from medsample._core.types import Array
from medsample._design.annealed import anneal, annealed_design, sampler_budget
from medsample._design.calibrate import Reference, reference_size
from medsample._design.request import Request, Selection
from medsample._med.thinning import distinct_rows
from medsample._routes.exact.build import build_proposal
from medsample._routes.options import SampleOptions
from medsample._surrogate.model.draws import ImportanceSample
from medsample._target.density import Density

_MAX_BATCHES = 8  # of draws; a proposal that needs more is too poor to wait for
_MIN_DRAWS_PER_POINT = 3  # with fewer, thinning has no choice to make
_MIN_EFFICIENCY = 0.05  # weights more uneven are less to be trusted than the sampler's walkers


class _RememberingDensity(Density):
    """A design lists every evaluation, so even random draws must be remembered."""

    def at_draws(self, z: Array) -> Array:
        return self(z)


def default_design(request: Request) -> Selection:
    """Learn a surrogate. With evaluations to spare, do without it and search as `sample` does."""
    limit = request.evaluator.max_evals
    if limit is None or limit < sampler_budget(request.dim):
        return annealed_design(request, anneal(request))
    density = _RememberingDensity(**vars(request.locate()))
    if len(request.kept):
        hints = np.vstack([density.hints, density.space.to_internal(request.kept[:1])])
        density = replace(density, hints=hints)
    built = build_proposal(density, request.rng, SampleOptions())
    size = reference_size(request.n, request.dim)
    request.evaluator.progress.stage("Drawing from the target", size)
    sample = walkers = ImportanceSample(
        built.particles, built.particle_values, built.particle_values
    )
    z, effective = built.particles[:0], 0.0
    for _ in range(_MAX_BATCHES):
        if effective > size or not request.remaining:
            break
        z = np.vstack([z, built.proposal.draw(request.rng, min(size, request.remaining))])
        if ((values := density(z)) > -np.inf).any():
            sample = ImportanceSample(z, values, built.proposal.log_pdf(z))
            effective = sample.effective_size
    doubts = built.doubts
    if effective < max(_MIN_DRAWS_PER_POINT * request.n, _MIN_EFFICIENCY * len(z)):
        sample = walkers
        if len(distinct_rows(built.particles)[0]) < _MIN_DRAWS_PER_POINT * request.n:
            doubts += (
                Doubt(
                    "poor_design",
                    "draws",
                    f"The design may not stand for the target: it rests on about {effective:.0f} "
                    "effective draws. Raise `max_evals`, or lower `n`.",
                ),
            )
    levels = sample.log_density - density.space.log_jacobian(sample.z)
    reference = Reference(request, density.space.to_user(sample.z), sample.weights, levels)
    return Selection(reference.closest_evaluated(request.n), doubts)

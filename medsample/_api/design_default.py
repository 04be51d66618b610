"""The default method of `med`, which calls on the sampler when the budget is ample."""

from dataclasses import replace

import numpy as np

from medsample._core.types import Array
from medsample._isep.build import build_proposal
from medsample._isep.options import SampleOptions
from medsample._med.anneal.method import anneal, annealed_design, reference_of, sampler_budget
from medsample._med.anneal.reference_sample import Sample, sample_size
from medsample._med.anneal.rounds import Annealing
from medsample._med.request import Request, Selection
from medsample._med.thinning import distinct_rows
from medsample._target.density import Density

_MAX_BATCHES = 8
_MIN_DRAWS_PER_POINT = 3


class _RememberingDensity(Density):
    """A design lists every evaluation, so even random draws must be remembered."""

    def at_draws(self, z: Array) -> Array:
        return self(z)


def default_design(request: Request) -> Selection:
    """Anneal an emulator. With evaluations to spare, do without it and hunt for modes too."""
    annealing, limit = anneal(request), request.evaluator.max_evals
    if limit is None or limit < sampler_budget(annealing.ledger.dim) or not request.remaining:
        return annealed_design(request, annealing)
    return _sampled_design(request, annealing)


def _sampled_design(request: Request, annealing: Annealing) -> Selection:
    ledger, rng = annealing.ledger, request.rng
    hints = np.vstack([ledger.density.hints, ledger.z[[ledger.values.argmax()]]])
    density = _RememberingDensity(**vars(replace(ledger.density, hints=hints)))
    built = build_proposal(density, rng, SampleOptions())
    size = sample_size(request.n, ledger.dim)
    request.evaluator.progress.stage("Drawing from the target", size)
    sample = Sample(ledger.z[:0], np.empty(0), np.empty(0))
    for _ in range(_MAX_BATCHES):
        if sample.effective_size > size or not request.remaining:
            break
        z = built.proposal.draw(rng, min(size, request.remaining))
        sample += Sample(z, density(z), built.proposal.log_pdf(z))
    doubts, effective = built.doubts, sample.effective_size
    if effective < max(_MIN_DRAWS_PER_POINT * request.n, 0.05 * len(sample.z)):
        # Weights this uneven are less to be trusted than the sampler's own walkers.
        sample = Sample(built.particles, built.particle_values, built.particle_values)
        if len(distinct_rows(built.particles)[0]) < _MIN_DRAWS_PER_POINT * request.n:
            doubts += (
                f"The design may not stand for the target: it rests on about {effective:.0f} "
                "effective draws. Raise `max_evals`, or lower `n`.",
            )
    reference = reference_of(request, annealing, sample)
    return Selection(reference.closest_evaluated(request.n), doubts)

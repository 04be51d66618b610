"""The exact sampler, from its first evaluation to its verdict."""

import numpy as np

from medsample._evidence.run import History, Run, Weighted, placeholder_draws
from medsample._execution.evaluator import Evaluator
from medsample._isep.build import Built, build_proposal
from medsample._isep.chain import run_chains
from medsample._isep.importance import combine
from medsample._isep.options import SampleOptions
from medsample._isep.plan import choose_starts, plan_chains
from medsample._isep.verdict import judge
from medsample._modes.locate import build_density

_PROPOSALS_KEPT = 4  # for each draw, toward the weighted sample
_PLOTTED_PROPOSALS = 1000


def sample_exactly(evaluator: Evaluator, draws: int, n_chains: int, options: SampleOptions) -> Run:
    rng = np.random.default_rng(evaluator.seed)
    density = build_density(evaluator, rng)
    built = build_proposal(density, rng, options)
    plan = plan_chains(built, draws, n_chains, evaluator.remaining, options)
    # Spawned first, so that neither `draws` nor `chains` changes the stream of proposals.
    chain_rng, start_rng = rng.spawn(2)
    starts = choose_starts(built, n_chains, start_rng)
    evaluator.progress.stage("Sampling", n_chains * plan.steps * (plan.warmup + plan.draws))
    chains = run_chains(
        density,
        built.proposal,
        built.particles[starts],
        built.particle_values[starts],
        plan,
        chain_rng,
        keep=_PROPOSALS_KEPT * draws * n_chains,
    )
    doubts = list(built.doubts)
    if (reached := chains.values.shape[1]) < draws:
        cause = chains.stopped or f"max_evals={evaluator.max_evals} was reached"
        doubts.append(f"The chains have {reached} of {draws} draws, as {cause}. Raise that limit.")
    importance = combine(built.rounds, chains, built.proposal)
    evidence = judge(importance, chains, plan.local_above < np.inf, doubts)
    found = chains.points, chains.values, chains.acceptance
    if not reached:
        found = placeholder_draws(built.particles, built.particle_values, n_chains)
    weighted = None if importance is None else Weighted(importance.points, importance.weights)
    history = _history(built, np.random.default_rng(evaluator.seed))
    return Run(evaluator, density.space, *found, evidence, weighted, history)


def _history(built: Built, rng: np.random.Generator) -> History:
    """A row for each temperature, then for each round of refinement."""
    rows = [(s.temperature, s.n_evals, s.acceptance, s.n_components) for s in built.stages]
    rows += [(1.0, r.n_evals, r.acceptance, len(r.proposal.mixture)) for r in built.rounds]
    temperature, n_evals, acceptance, n_components = np.reshape(rows, (-1, 4)).T
    sets = [stage.med_points for stage in built.stages]
    sets.append(built.proposal.draw(rng, _PLOTTED_PROPOSALS))
    stages = {
        "temperature": temperature,
        "n_evals": n_evals.astype(int),
        "acceptance": acceptance,
        "n_components": n_components.astype(int),
    }
    numbers = np.repeat([*range(len(built.stages)), -1], [len(points) for points in sets])
    return History(stages, np.vstack(sets), numbers)

"""`bridge_sampling`: the marginal likelihood from any sampler's draws."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from medsample._api.bridge_input import match_draws, read_after_warm_up, space_around
from medsample._api.targets import is_pymc_model, resolve_problem
from medsample._core.checks import check_choice, check_count
from medsample._core.errors import warn
from medsample._core.types import Array, Seed
from medsample._evidence.bridge import MAX_ITERATIONS
from medsample._evidence.bridge_chains import restore_chains
from medsample._evidence.bridge_halves import METHODS, Settings, estimate_by_bridge
from medsample._evidence.compare import fingerprint, observed_data
from medsample._evidence.record import Evidence
from medsample._execution.settings import Execution
from medsample._interop.draws import Draws
from medsample._interop.problem import PlainLayout, Problem, is_open_prior

_MIN_PROPOSED = 20


def bridge_sampling(
    draws: Any,
    target: Any = None,
    *,
    bounds: Any = None,
    x0: Any = None,
    prior: Any = None,
    names: Sequence[str] | None = None,
    periodic: Any = None,
    var_names: Sequence[str] | None = None,
    discard: int | None = None,
    method: str = "mixture",
    proposal_draws: int | None = None,
    repetitions: int = 1,
    max_iterations: int = MAX_ITERATIONS,
    vectorized: bool = False,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    max_evals: int | None = None,
    max_seconds: float | None = None,
    pool: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Evidence:
    """Estimate the log marginal likelihood from any sampler's posterior draws.

    A proposal is fitted to one half of every chain, and the optimal bridge of Meng and Wong
    (1996) is estimated on the other half. The halves then swap. Draws that miss a mode miss its
    mass too, usually without any sign; `sample` searches for modes.

    Parameters
    ----------
    draws
        An ArviZ result of either generation, an emcee sampler, a dict or DataFrame by name, or an
        array of shape (chain, draw, p), (draws, p) or (draws,), in the order of sampling.
    target : callable or pymc.Model, optional
        The model that was sampled, which may be left out inside `with model:`. A function is a
        log posterior with `bounds` or `x0`, and a log-likelihood with `prior`. Keep all its
        constants: they are part of the answer.
    bounds, x0, prior, names, periodic
        The function's parameters, as in `sample`.
    var_names : list of str, optional
        The variables of `draws` that make up the function's argument, in order. By default they
        are found by the parameters' names, or else all are used.
    discard : int, optional
        Draws to drop from the start of each chain. By default emcee's results lose their
        warm-up, between a fifth and a half of the steps, and others lose nothing.
    method : {"mixture", "normal", "warp3", "prior"}
        The proposal: the sampler's mixture, which can follow modes and curves; one normal;
        Warp-III, which removes skew for twice the evaluations; or the prior, which works only
        when the data say little.
    proposal_draws : int, optional
        Draws from the proposal in each repetition. By default they are as many as the posterior
        draws, or four times that if the error would exceed 0.01.
    repetitions : int
        Independent sets of proposal draws. The result pools them, and lists their separate
        estimates in `Evidence.repetitions`.
    max_iterations : int
        The limit on the bridge's fixed-point iteration.
    max_evals : int, optional
        The draws are thinned so that the run fits in this many evaluations.
    vectorized, args, kwargs, max_seconds, pool, checkpoint, catch, random_seed, progressbar
        How to call the function, as in `sample`.

    Returns
    -------
    Evidence
        Its error allows for autocorrelation. If it is not `reliable`, a `MedsampleWarning`
        gives the reason too.

    Examples
    --------
    >>> import numpy as np
    >>> import medsample as ms
    >>> draws = np.random.default_rng(0).standard_normal((4, 1000, 2))
    >>> result = ms.bridge_sampling(draws, lambda x: -x @ x / 2, x0=[0, 0], random_seed=0)
    >>> result.reliable, round(result.log_z, 1)  # log(2π) is 1.84
    (True, 1.8)
    """
    if is_pymc_model(draws) or (callable(draws) and not hasattr(draws, "groups")):
        raise TypeError("`draws` comes first: call bridge_sampling(draws, target).")
    check_choice("method", method, METHODS)
    if proposal_draws is not None:
        proposal_draws = check_count("proposal_draws", proposal_draws, _MIN_PROPOSED)
    settings = Settings(
        method=method,
        proposal_draws=proposal_draws,
        repetitions=check_count("repetitions", repetitions),
        max_iterations=check_count("max_iterations", max_iterations),
    )
    if max_evals is not None:
        check_count(
            "max_evals", max_evals, 2 * _MIN_PROPOSED * settings.cost * settings.repetitions
        )
    execution = Execution(
        vectorized=vectorized,
        args=args,
        kwargs=kwargs,
        max_evals=max_evals,
        max_seconds=max_seconds,
        pool=pool,
        checkpoint=checkpoint,
        catch=catch,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    given = read_after_warm_up(draws, discard)
    problem = resolve_problem(
        target, execution, bounds=bounds, x0=x0, prior=prior, names=names, periodic=periodic
    )
    points = match_draws(given, problem, var_names)
    with problem.open() as evaluator:
        # The user's draws may come from this same seed, and the proposal's must not echo them.
        rng = np.random.default_rng(evaluator.seed).spawn(1)[0].spawn(1)[0]
        points = restore_chains(points, rng)
        rows = points.reshape(-1, points.shape[2])
        space = space_around(rows, problem.parameters)
        chains = space.to_internal(rows).reshape(*points.shape[:2], -1)
        integral = estimate_by_bridge(
            evaluator, space, chains, settings, problem.log_prior_mass, rng
        )
    evidence = _as_marginal_likelihood(integral, problem, given, points)
    if not evidence.reliable:
        warn(f"The evidence is unreliable. {evidence.reason}")
    return evidence


def _as_marginal_likelihood(
    integral: Evidence, problem: Problem, draws: Draws, points: Array
) -> Evidence:
    """Divide by the prior's mass, and note what `compare` must know about the model."""
    doubts = [problem.evidence_doubt, integral.reason]
    data = observed_data(draws.groups)
    if not isinstance(problem.layout, PlainLayout):
        sampled, data = data, observed_data(problem.layout.to_arviz(points[:1, :1], {}))
        shared = sorted(set(sampled) & set(data))
        if changed := [k for k in shared if fingerprint([sampled[k]]) != fingerprint([data[k]])]:
            doubts.append(
                f"The draws do not belong to the target: they were sampled with other data for "
                f"{changed}. Restore the model's data, or sample again."
            )
    return Evidence(
        method=integral.method,
        log_z=integral.log_z - problem.log_prior_mass,
        se=float(np.hypot(integral.se, problem.log_prior_mass_se)),
        reliable=not any(doubts),
        reason=" ".join(filter(None, doubts)),
        repetitions=tuple(value - problem.log_prior_mass for value in integral.repetitions),
        _data=fingerprint(data.values()),
        _open_prior=is_open_prior(problem),
    )

"""Write a finished run into ArviZ's container. docs/sampling.md describes the layout."""

from typing import Any

import numpy as np

from medsample._core.weights import prune
from medsample._evidence.run import History, Run, Weighted
from medsample._interop.arviz import add_group
from medsample._interop.draws import column_labels, flatten_variables
from medsample._interop.problem import Problem, is_open_prior
from medsample._version import __version__

FORMAT_VERSION = 1
_MAX_WEIGHTED = 120_000


def to_arviz(run: Run, problem: Problem) -> Any:
    space, evaluator = run.space, run.evaluator
    points, values, acceptance = run.points, run.values, run.acceptance
    flat = points.reshape(values.size, -1)
    x = space.to_user(flat)
    stats = {
        "lp": values - space.log_jacobian(flat).reshape(values.shape),
        "acceptance_rate": acceptance,
    }
    blobs = {
        name: blob.reshape(*values.shape, *blob.shape[1:])
        for name, blob in evaluator.blobs_at(x).items()
    }
    groups = {"sample_stats": stats, "blobs": blobs}
    result = problem.layout.to_arviz(x.reshape(*values.shape, -1), groups)
    if run.weighted is not None:
        add_group(result, "weighted", _weighted_group(run, run.weighted, problem, result))
    if run.history is not None:
        add_group(result, "exploration", _exploration_group(run, run.history, problem))

    evidence, seed = run.evidence, evaluator.seed
    attrs = {
        "log_z": evidence.log_z,
        "log_z_se": evidence.se,
        "log_z_method": evidence.method,
        # netCDF stores neither booleans nor integers beyond 64 bits.
        "reliable": int(evidence.reliable),
        "reason": evidence.reason,
        "open_prior": int(is_open_prior(problem)),
        "n_evals": evaluator.n_evals,
        "n_rounds": evaluator.n_rounds,
        "random_seed": seed if seed < 2**63 else str(seed),
        "medsample_version": __version__,
        "medsample_format": FORMAT_VERSION,
        **run.attrs,
    }
    result.attrs.update(attrs)
    result["posterior"].attrs.update(attrs)
    return result


def _weighted_group(run: Run, weighted: Weighted, problem: Problem, result: Any) -> Any:
    import xarray as xr

    posterior = result["posterior"]
    # A long run leaves many draws too light to be worth their memory.
    most, rng = max(_MAX_WEIGHTED, 4 * run.values.size), np.random.default_rng(run.evaluator.seed)
    floor = 1 / most if len(weighted.weights) > most else 0.0
    rows, weights = prune(weighted.weights, floor, rng)
    variables = problem.layout.free_variables(run.space.to_user(weighted.points[rows]))
    dims = {name: posterior[name].dims[2:] for name in variables}
    coords = {dim: posterior[dim].values for extra in dims.values() for dim in extra}
    return xr.Dataset(
        {name: (("weighted_draw", *dims[name]), value) for name, value in variables.items()},
        coords={"importance_weight": ("weighted_draw", weights / weights.sum()), **coords},
    )


def _exploration_group(run: Run, history: History, problem: Problem) -> Any:
    import xarray as xr

    with np.errstate(all="ignore"):
        variables = problem.layout.free_variables(run.space.to_user(history.points))
    return xr.Dataset(
        {
            **{name: ("stage", column) for name, column in history.stages.items()},
            "points": (("point", "parameter"), flatten_variables(variables, 1)),
            "point_stage": ("point", history.point_stage),
        },
        coords={"parameter": list(column_labels(variables, 1))},
    )

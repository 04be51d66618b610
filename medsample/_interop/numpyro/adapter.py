"""A NumPyro model as a target."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist

from medsample._core.types import Array
from medsample._execution.settings import Execution
from medsample._interop.arviz import Variables, build_container, mark_jacobian
from medsample._interop.draws import Draws, column_labels
from medsample._interop.function.coded import with_integers
from medsample._interop.matching import Matched, model_points
from medsample._interop.model_starts import SCATTERED_STARTS, distinct_starts, read_guesses
from medsample._interop.numpyro.model import FlatModel
from medsample._interop.numpyro.prior import ModelPrior, parts_of, prior_mass
from medsample._interop.numpyro.target import NumPyroModel
from medsample._interop.problem import Problem, refuse_description
from medsample._target.parameters import Parameters
from medsample._target.wording import Wording

_GIVE_DATA = "Give the model's arguments to `from_numpyro`."
_REMEDIES = {
    "bounds": "Limit a site in the model, for example with dist.TruncatedDistribution.",
    "args": _GIVE_DATA,
    "kwargs": _GIVE_DATA,
}
_TOO_MANY = "Sum some out, as dist.MixtureSameFamily does, or use NumPyro's DiscreteHMCGibbs."


def numpyro_problem(
    model: NumPyroModel, execution: Execution, *, x0: Any = None, **description: Any
) -> Problem:
    """The log posterior of the model's raveled unconstrained values, with its prior's mass."""
    refuse_description("a NumPyro model", _REMEDIES, execution, description)
    flat = FlatModel(model)
    sites = flat.first_trace()
    _refuse_subsampling(sites)
    prior, layout = ModelPrior(flat, sites), SiteLayout(flat, sites)
    integers, low, high = _integer_ranges(flat)
    starts = [_start(flat, guess) for guess in read_guesses(x0, list(flat.slices))]
    if not prior.can_draw:
        starts += [_start(flat, {}), *prior.scatter(np.random.default_rng(0), SCATTERED_STARTS)]
    parameters = Parameters(
        low,
        high,
        np.zeros(flat.size, bool),
        names=column_labels({name: np.empty(shape) for name, shape in flat.shapes.items()}, 0),
        x0=distinct_starts(np.array(starts)) if starts else None,
        reference=prior if prior.can_draw else None,
        wording=Wording(
            limit="narrow or truncate that site's prior",
            start="pass `x0`, a dict of values by site",
            variables=layout.free_variables,
        ),
    )
    mass = prior_mass(prior, sites, integers)
    execution = replace(execution, vectorized=True, withheld=("vectorized",))
    problem = Problem(
        flat.log_posterior, parameters, execution, layout, mass.log_mass, mass.se, mass.doubt, True
    )
    problem = replace(problem, differentiate=flat.differentiate)
    return with_integers(problem, integers, _TOO_MANY)


class SiteLayout:
    """Shows flat vectors as the model's sites, with plates as dims, and reads them back."""

    def __init__(self, flat: FlatModel, sites: Mapping[str, Any]) -> None:
        self._flat = flat
        self._derived = [name for name, site in sites.items() if site["type"] == "deterministic"]
        self._dims = {n: _plates(n, s) for n, s in sites.items() if s["type"] != "plate"}
        self._observed = {
            name: np.asarray(site["value"])
            for name, site in sites.items()
            if site.get("is_observed")
            and not any(isinstance(part, dist.Unit) for part in parts_of(site["fn"]))
        }

    def free_variables(self, points: Array) -> dict[str, np.ndarray]:
        return self._sites(points, list(self._flat.slices))

    def to_arviz(self, points: Array, groups: Mapping[str, Variables]) -> Any:
        posterior = self.free_variables(points) | self._sites(points, self._derived)
        container = build_container(
            {"posterior": posterior, **groups, "observed_data": self._observed},
            dims={name: dims for name, dims in self._dims.items() if dims},
        )
        mark_jacobian(container)
        return container

    def read_points(
        self, draws: Draws, parameters: Parameters, var_names: Sequence[str] | None
    ) -> Matched:
        shapes = {name: value.shape for name, value in self._flat.initial.items()}
        return model_points(draws, shapes, self._flat.unconstrain, var_names)

    def observed_data(self) -> Variables:
        return self._observed

    def _sites(self, points: Array, names: list[str]) -> dict[str, np.ndarray]:
        values = self._flat.constrain(points.reshape(-1, self._flat.size), names) if names else {}
        return {name: v.reshape(points.shape[:-1] + v.shape[1:]) for name, v in values.items()}


def _plates(name: str, site: Mapping[str, Any]) -> list[str]:
    """A name for each axis of a sampled site, if plates name any."""
    if site["type"] != "sample" or not site["cond_indep_stack"]:
        return []
    shape = np.shape(site["value"])
    batch = len(shape) - site["fn"].event_dim
    named = {
        batch + plate.dim: plate.name
        for plate in site["cond_indep_stack"]
        if -plate.dim <= batch and shape[batch + plate.dim] == plate.size
    }
    return [named.get(axis, f"{name}_dim_{axis}") for axis in range(len(shape))]


def _refuse_subsampling(sites: Mapping[str, Any]) -> None:
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {name!r} takes a random subsample, which would bias the draws and the "
                "evidence. Leave out its `subsample_size`."
            )


def _integer_ranges(flat: FlatModel) -> tuple[np.ndarray, Array, Array]:
    """Which entries are integers, and the ends of those whose support never changes."""
    integers, bounds = np.zeros(flat.size, bool), np.tile([[-np.inf], [np.inf]], flat.size)
    for name, ends in flat.fixed_supports().items():
        part = flat.slices[name]
        integers[part] = True
        bounds[:, part] = [np.broadcast_to(end, flat.shapes[name]).ravel() for end in ends]
    return integers, bounds[0], bounds[1]


def _start(flat: FlatModel, guess: Mapping[str, Any]) -> Array:
    """The vector for values by site. The initial values fill the gaps."""
    try:
        values = {**flat.initial, **guess}
        rows = [np.broadcast_to(values[n], (1, *v.shape)) * 1.0 for n, v in flat.initial.items()]
        if np.isfinite(start := flat.unconstrain(rows)[0]).all():
            return start
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"`x0` has {guess}, which does not fit the model. Give each site its own shape, and a "
        "value inside its support."
    )

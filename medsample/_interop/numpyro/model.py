"""A NumPyro model as functions of one flat vector of unconstrained values."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import potential_energy

from medsample._core.types import Array
from medsample._execution.returns import Detailed
from medsample._interop.jax_batches import SIZES, Padded
from medsample._interop.numpyro.target import NumPyroModel

_BATCH_NUMBERS = 2**23  # in the sites of one batch: 64 MB for each array that is made of them
_WALKERS = 32  # the usual batch of the Hamiltonian route
_JACOBIAN = "_log_det"  # NumPyro adds each transform's Jacobian as a factor with this ending


class FlatModel:
    """The latent sites, raveled in the model's order. Integer sites are left as they are."""

    def __init__(self, model: NumPyroModel) -> None:
        self.model = model
        self._compiled: dict[Any, Padded] = {}
        # Single precision makes the density a staircase, which costs half as many evaluations
        # again. But a model may mix precisions in a way that JAX refuses.
        try:
            self._read(is_double=True)
        except TypeError:
            self._read(is_double=jax.config.jax_enable_x64)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": {}}

    def _read(self, is_double: bool) -> None:
        self.is_double = is_double
        with jax.enable_x64(is_double):
            sites = self.first_trace()
            latent = {name: site for name, site in sites.items() if is_latent(site)}
            if not latent:
                raise ValueError("The model has no latent site to sample. Give it a prior.")
            self.initial = {name: np.asarray(site["value"]) for name, site in latent.items()}
            self.discrete = {name for name, s in latent.items() if s["fn"].support.is_discrete}
            self.shapes = {name: np.shape(self._inverse(name, s)) for name, s in latent.items()}
            ends = np.cumsum([0, *(int(np.prod(s)) for s in self.shapes.values())]).tolist()
            self.slices = dict(zip(latent, (slice(*p) for p in pairwise(ends)), strict=True))
            self.size = ends[-1]
            self._numbers = sum(np.size(site.get("value", 0)) for site in sites.values())
            jax.eval_shape(self._log_posterior, np.zeros(self.size))

    def first_trace(self) -> dict[str, Any]:
        """Every site, at a point that exists even if a prior cannot be drawn from."""
        with jax.enable_x64(self.is_double):
            model = handlers.seed(self.model.function, 0)
            return self._trace(handlers.substitute(model, substitute_fn=_start))

    def log_posterior(self, x: Array) -> Array:
        """For one vector or for rows. Where a formula fails the density is zero, as for NUTS."""
        values = self._rows("_log_posterior", np.atleast_2d(x)).astype(float)
        values[~np.isfinite(values)] = -np.inf
        return values if np.ndim(x) == 2 else values[0]

    def differentiate(self) -> Callable[[Array], Any] | None:
        """`log_posterior` with its gradient as a blob, or None if JAX cannot take one."""
        try:
            with jax.enable_x64(self.is_double):
                jax.eval_shape(self._with_gradient, np.zeros(self.size))
        except (NotImplementedError, TypeError, ValueError):  # a callback, or a while loop
            return None
        return self.with_gradient

    def with_gradient(self, x: Array) -> Detailed:
        values, gradients = (part.astype(float) for part in self._rows("_with_gradient", x))
        return Detailed(np.where(np.isfinite(values), values, -np.inf), gradients)

    def log_prior(self, x: Array) -> Array:
        values = self._rows("_log_prior", x).astype(float)
        return np.where(np.isfinite(values), values, -np.inf)

    def constrain(self, x: Array, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The values of these latent or deterministic sites, each (n, ...), at rows of `x`."""
        return dict(zip(names, self._rows("_values", x, tuple(names)), strict=True))

    def unconstrain(self, values: Sequence[np.ndarray]) -> Array:
        """Vectors, shape (n, size), from each latent site's n values in its own units."""
        return self._rows("_vector", list(values)).astype(float)

    def draw(self, rng: np.random.Generator, n: int, fixed: frozenset[str]) -> Array:
        """`n` vectors from the prior. The sites in `fixed` stay at their initial values."""
        return self._rows("_draw", rng.integers(2**32, size=(n, 2), dtype="uint32"), fixed)

    def fixed_supports(self) -> dict[str, list[Any]]:
        """Each integer site's least and greatest value, or ±inf where other sites decide it."""
        found = {}

        def read(x: Any) -> None:
            with jax.ensure_compile_time_eval():  # what does not depend on `x` stays a number
                sites = self._run(x)[1]
                for name in self.discrete:
                    support = sites[name]["fn"].support
                    found[name] = _ends(getattr(support, "base_constraint", support))

        if self.discrete:
            with jax.enable_x64(self.is_double):
                jax.eval_shape(read, np.zeros(self.size))
        return found

    def _rows(self, method: str, rows: Any, *settings: Any) -> Any:
        if (key := (method, *settings)) not in self._compiled:
            one = getattr(self, method)
            batched = jax.jit(jax.vmap(lambda row: one(row, *settings)))
            sizes = [n for n in SIZES if n * self._numbers <= _BATCH_NUMBERS] or [SIZES[0]]
            # Only the posterior is called often enough to repay several compilations.
            if method == "_with_gradient":  # it is called on the walkers, and seldom on more
                sizes = [_WALKERS]
            self._compiled[key] = Padded(
                batched, sizes if method == "_log_posterior" else sizes[-1:]
            )
        with jax.enable_x64(self.is_double):
            return self._compiled[key](rows)

    def _run(self, x: Any) -> tuple[Any, dict[str, Any]]:
        """The log posterior at one vector, and the sites there."""
        parts = {name: x[at].reshape(self.shapes[name]) for name, at in self.slices.items()}
        whole = {name: parts.pop(name).astype(int) for name in self.discrete}
        traced = handlers.trace(handlers.substitute(handlers.seed(self.model.function, 0), whole))
        energy = potential_energy(traced, self.model.args, dict(self.model.kwargs), parts)
        return self._if_allowed(-energy, traced.trace), traced.trace

    def _if_allowed(self, log_density: Any, sites: Mapping[str, Any]) -> Any:
        """Only integers can lie outside their support, where NumPyro's formulas mean nothing."""
        allowed = [jnp.all(sites[n]["fn"].support(sites[n]["value"])) for n in self.discrete]
        return jnp.where(jnp.array(allowed, bool).all(), log_density, -jnp.inf)

    def _log_posterior(self, x: Any) -> Any:
        return self._run(x)[0]

    def _with_gradient(self, x: Any) -> Any:
        return jax.value_and_grad(self._log_posterior)(x)

    def _log_prior(self, x: Any) -> Any:
        sites = self._run(x)[1]
        terms = [s for name, s in sites.items() if name in self.slices or name.endswith(_JACOBIAN)]
        total = sum((s["fn"].log_prob(s["value"]) * _scale(s)).sum() for s in terms)
        return self._if_allowed(total, sites)

    def _values(self, x: Any, names: tuple[str, ...]) -> list[Any]:
        sites = self._run(x)[1]
        return [jnp.asarray(sites[name]["value"]) for name in names]

    def _vector(self, values: list[Any]) -> Any:
        given = dict(zip(self.slices, values, strict=True))
        cast = {name: v.astype(int) if name in self.discrete else v for name, v in given.items()}
        sites = self._trace(handlers.substitute(handlers.seed(self.model.function, 0), cast))
        return self._ravel(sites | {name: {"value": given[name]} for name in self.discrete})

    def _draw(self, key: Any, fixed: frozenset[str]) -> Any:
        held = handlers.substitute(self.model.function, {n: self.initial[n] for n in fixed})
        return self._ravel(self._trace(handlers.seed(held, key))).astype(float)

    def _ravel(self, sites: Mapping[str, Any]) -> Any:
        return jnp.concatenate([jnp.ravel(self._inverse(n, sites[n])) for n in self.slices])

    def _inverse(self, name: str, site: Mapping[str, Any]) -> Any:
        if name in self.discrete:
            return site["value"]
        return dist.biject_to(site["fn"].support).inv(site["value"])

    def _trace(self, model: Callable[..., Any]) -> dict[str, Any]:
        return dict(handlers.trace(model).get_trace(*self.model.args, **self.model.kwargs))


def is_latent(site: Mapping[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _start(site: dict[str, Any]) -> Any:
    return init_to_uniform(site) if is_latent(site) and not site["fn"].support.is_discrete else None


def _ends(support: Any) -> list[Any]:
    if support is dist.constraints.boolean:
        return [0, 1]
    ends = [
        (getattr(support, a, no), no)
        for a, no in (("lower_bound", -np.inf), ("upper_bound", np.inf))
    ]
    return [no if isinstance(end, jax.core.Tracer) else np.asarray(end) for end, no in ends]


def _scale(site: Mapping[str, Any]) -> Any:
    return 1.0 if site["scale"] is None else site["scale"]

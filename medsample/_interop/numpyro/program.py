"""A function as the operations that JAX traces it to, which show what it calls and needs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_CALLBACKS = ("pure_callback", "io_callback")  # these run Python, such as a costly simulator


@dataclass(frozen=True)
class Program:
    """A function of one argument, less the operations that its result does not need.

    JAX drops most of those itself, but never an `io_callback`.
    """

    closed: core.ClosedJaxpr
    structure: Any  # of the result

    @classmethod
    def of(cls, function: Callable[[Any], Any], example: Any) -> "Program":
        closed, result = jax.make_jaxpr(partial(function), return_shape=True)(example)
        needed, steps = set(_variables(closed.jaxpr.outvars)), []
        for step in reversed(closed.jaxpr.eqns):
            if needed.intersection(step.outvars):
                needed.update(_variables(step.invars))
                steps.append(step)
        kept = closed.jaxpr.replace(eqns=steps[::-1])
        # While JAX's copy of a NumPy array lives, all code gets it in that copy's precision. So
        # keep neither the copies, nor the function under which JAX has cached them.
        consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        return cls(core.ClosedJaxpr(kept, consts), jax.tree.structure(result))

    def __call__(self, argument: Any) -> Any:
        results = core.jaxpr_as_fun(self.closed)(*jax.tree.leaves(argument))
        return jax.tree.unflatten(self.structure, results)

    def steps(self, *names: str) -> list[Any]:
        """The operations with these names, at any depth."""
        return [step for step in _nested(self.closed.jaxpr.eqns) if step.primitive.name in names]

    @property
    def callbacks(self) -> list[Any]:
        return self.steps(*_CALLBACKS)

    def rehearse(self, vector: Any, store: Callable[[Any], Any]) -> list[Any]:
        """The results if each number went through `store`, and each callback gave ones."""
        jaxpr = self.closed.jaxpr
        given = map(store, [*self.closed.consts, vector])
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        for step in jaxpr.eqns:
            if any(inner.primitive.name in _CALLBACKS for inner in _nested([step])):
                results = [jnp.ones(v.aval.shape, v.aval.dtype) for v in step.outvars]
            else:
                inputs = _variables(step.invars)
                alone = jaxpr.replace(
                    constvars=[], invars=inputs, eqns=[step], outvars=step.outvars
                )
                results = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*map(known.get, inputs))
            known.update(zip(step.outvars, map(store, results), strict=True))
        return [v.val if isinstance(v, core.Literal) else known[v] for v in jaxpr.outvars]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))


def _nested(steps: Sequence[Any]) -> Iterator[Any]:
    for step in steps:
        yield step
        for inner in core.jaxprs_in_params(step.params):
            yield from _nested(inner.eqns)

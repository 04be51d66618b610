"""Whether a model that is written for single precision is the same model in double.

Single precision makes the density a staircase, which costs half as many evaluations again. But in
double a PRNG key gives other numbers, integers wrap elsewhere, and `finfo` has other values.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from medsample._core.types import Array
from medsample._interop.numpyro.program import Program

_ROUNDING = 1e-4  # of an array's largest entry: a thousand roundings that all go one way
_MARGIN = 100  # over the measured effect of rounding, which leaves out that within a loop or solve


def is_same_in_double(quantities: Callable[[Any], Any], points: Array) -> bool:
    """Whether rounding explains all that precision changes in `quantities` at these rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAX warns of a model that asks for float64 by name
        single = Program.of(quantities, points[0])
    if single.steps("random_bits"):
        return False
    rough = _rehearse(single, points)
    del single
    jax.clear_caches()  # or they would hand the model its NumPy data in single precision
    with jax.enable_x64(True):
        try:
            double = Program.of(quantities, points[0])
        except Exception:  # it ran in single, so it mixes precisions in a way that JAX refuses
            return False
        exact = _rehearse(double, points)
    if [a.shape for a in rough] != [a.shape for a in exact]:
        return False
    gaps = [_largest(a - b) - _ROUNDING * _largest(b) for a, b in zip(rough, exact, strict=True)]
    if not any((gap > 0).any() for gap in gaps):
        return True
    # Cancellation magnifies rounding, as in times that are Julian dates. Double then matters most.
    with jax.enable_x64(True):
        rounded = _rehearse(double, points, _round_to_single)
    effects = (_largest(a - b) for a, b in zip(rounded, exact, strict=True))
    return all((gap <= _MARGIN * effect).all() for gap, effect in zip(gaps, effects, strict=True))


def _rehearse(
    program: Program, points: Array, store: Callable[[Any], Any] = lambda value: value
) -> list[Array]:
    """Each result as shape (points, entries), with NaN for what overflows."""
    results = jax.jit(jax.vmap(lambda x: program.rehearse(x, store)))(points)
    arrays = (np.real(np.asarray(a)).astype(float).reshape(len(points), -1) for a in results)
    return [np.where(np.isfinite(a), a, np.nan) for a in arrays]


def _largest(values: Array) -> Array:
    return np.fmax.reduce(np.abs(values), axis=1, initial=0.0)


def _round_to_single(value: Any) -> Any:
    if getattr(value, "dtype", None) != jnp.float64:
        return value
    return jax.lax.reduce_precision(value, exponent_bits=8, mantissa_bits=23)

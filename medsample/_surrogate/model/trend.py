"""The terms of the surrogate's trend: a quadratic in the inputs, and one in each coordinate."""

from functools import cache

import numpy as np

from medsample._core.quadratic import (
    n_quadratic_terms,
    quadratic_basis,
    quadratic_gradient,
    quadratic_gradients,
)
from medsample._core.types import Array
from medsample._surrogate.model.inputs import InputTransform

# Plausible coefficients. A level is all but unknown and a slope is loose, while whitening has made
# the curvature about 1. The coordinates' own squares only correct it.
_CONSTANT, _LINEAR, _SHARED_SQUARE = 10, 3, 2
_OWN_CONSTANT, _OWN_LINEAR, _OWN_SQUARE = 30, 2, 0.5


def describe(transform: InputTransform, z: Array) -> tuple[Array, Array, Array]:
    """The inputs at internal points, the trend's terms over the amplitude, and the amplitude."""
    inputs, amplitude = transform(z), transform.amplitude(z)
    # In a whitened frame all the squares have much the same coefficient, so they share a term.
    shared = np.square(inputs).sum(axis=1, keepdims=True)
    own = transform.own_terms(z) / amplitude[:, None]
    terms = np.hstack([quadratic_basis(inputs), shared, own]) * term_sizes(z.shape[1])
    return inputs, terms, amplitude


def n_input_terms(dim: int) -> int:
    """The leading terms, which are functions of the inputs and have the amplitude."""
    return n_quadratic_terms(dim) + 1


@cache
def term_sizes(dim: int) -> Array:
    """The plausible coefficients of the terms, relative to that of a product."""
    products = np.ones(n_quadratic_terms(dim) - 1 - dim)
    in_inputs = np.r_[_CONSTANT, [_LINEAR] * dim, products, _SHARED_SQUARE]
    return np.r_[in_inputs, _OWN_CONSTANT, [_OWN_LINEAR] * dim, [_OWN_SQUARE] * dim]


def input_gradient(coefficients: Array, inputs: Array) -> Array:
    """That of the terms' weighted sum. The weights are one row, or a row for each input."""
    dim = inputs.shape[1]
    scaled = coefficients * term_sizes(dim)
    gradient = quadratic_gradient if scaled.ndim == 1 else quadratic_gradients
    return gradient(scaled, inputs) + 2 * scaled[..., n_input_terms(dim) - 1, None] * inputs

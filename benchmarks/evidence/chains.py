"""Chains with exactly known margins and autocorrelation, for judging bridge sampling."""

import numpy as np
from scipy.signal import lfilter


def autoregressive_normals(rng, shape, rho):
    """Standard normal chains of shape (chain, draw, ...) with lag-one correlation rho."""
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)


def sticky(rng, draws, stay):
    """Independent draws (chain, draw, p), each repeating the last with probability `stay`."""
    steps = np.arange(draws.shape[1])
    sources = np.maximum.accumulate(np.where(rng.random(draws.shape[:2]) < stay, 0, steps), axis=1)
    return np.take_along_axis(draws, sources[..., None], axis=1)

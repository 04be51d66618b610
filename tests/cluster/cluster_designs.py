"""Every possible survey of a small table, with its probability, found by brute force."""

import itertools
import warnings

import numpy as np
from scipy import ndimage

from medsample import MedsampleWarning, doe

TOY = np.array([[11, 9, 3], [10, 4, 6], [4, 8, 9]], dtype=float)
NA = np.nan
# Blue-winged teal (Smith, Conroy and Brakhage 1995), as in Table 1.1 of Li (2015)
TEAL = np.array(
    [
        [NA, NA, 3, 5, 0, 0, 0, 0, NA, NA],
        [0, 0, 0, 24, 14, 0, 0, 10, 103, 0],
        [NA, 0, 0, 0, 2, 3, 2, 0, 13639, 1],
        [NA, NA, NA, 0, 0, 0, 0, 0, 14, 122],
        [NA, NA, 0, 0, 0, 0, 2, 0, 0, 177],
    ]
)[::-1].T


def at_least(threshold):
    return lambda value: value >= threshold


def latin_hypercubes(n, p):
    for others in itertools.product(itertools.permutations(range(n)), repeat=p - 1):
        yield list(zip(range(n), *others, strict=True))


def lhd_surveys(y, threshold):
    return [
        doe.adaptive_lhd(y.item, y.shape, condition=at_least(threshold), initial=start)
        for start in latin_hypercubes(len(y), y.ndim)
    ]


def plhd_surveys(y, threshold):
    cells = list(map(tuple, np.argwhere(np.isfinite(y))))
    levels = [list(group) for _, group in itertools.groupby(cells, key=lambda cell: cell[0])]
    return [
        doe.adaptive_plhd(y.item, np.isfinite(y), condition=at_least(threshold), initial=start)
        for start in itertools.product(*levels)
    ]


def sequential_paths(y, threshold, n_draws):
    labels = ndimage.label(y >= threshold)[0]

    def extend(path, chance, free):
        if len(path) == n_draws or not free:
            yield path, chance
            return
        for cell in free:
            left = [
                other
                for other in free
                if all(a != b for a, b in zip(cell, other, strict=True))
                and not (labels[cell] and labels[cell] == labels[other])
            ]
            yield from extend([*path, cell], chance / len(free), left)

    return list(extend([], 1.0, list(np.ndindex(y.shape))))


def sequential_surveys(y, threshold, n_draws):
    paths, chances = zip(*sequential_paths(y, threshold, n_draws), strict=True)
    surveys = [
        doe.sequential_lhd(y.item, y.shape, n_draws, condition=at_least(threshold), initial=path)
        for path in paths
    ]
    return surveys, np.array(chances)


def estimates(surveys, method, variance="thesis_variance", **options):
    """The means and the variance estimates: by default the thesis's, which can be negative."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MedsampleWarning)
        found = [survey.estimate(method, **options) for survey in surveys]
    return np.array([[one.mean, getattr(one, variance)] for one in found]).T

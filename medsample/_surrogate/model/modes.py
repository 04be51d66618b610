"""The modes of a surrogate and their weights, for the report."""

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from medsample._core.weights import resample
from medsample._modes.found import FoundModes
from medsample._surrogate.model.draws import ImportanceSample
from medsample._surrogate.model.surrogate import FoldedDensity

_N_NODES = 400  # draws, so that a mode with a hundredth of the mass has a few
_MIN_WEIGHT = 0.01  # a lighter piece is more likely a stray draw in a bent tail
_VALLEY = 1.0  # a dip in the log-density between neighbouring draws, which one mode does not make
_BETWEEN = np.array([0.25, 0.5, 0.75])[:, None, None]  # neighbours are near, so three will do


def list_modes(
    surrogate: FoldedDensity, sample: ImportanceSample, rng: np.random.Generator
) -> FoundModes:
    """Each mode's highest draw and weight, heaviest first.

    They are the pieces of a spanning tree of draws, once the edges that cross a valley are cut.
    """
    rows = np.unique(resample(sample.weights, _N_NODES, rng))
    z, values = sample.z[rows], sample.log_density[rows]
    n_images = len(surrogate.symmetry.group)
    if len(rows) < 2:
        return FoundModes(z, np.ones(1), n_images)
    spread = z.std(axis=0) + np.finfo(float).tiny
    # A fold may cut one mode in pieces, so an edge leads to the nearest image of its far end.
    symmetry, space = surrogate.symmetry, surrogate.symmetry.space
    images = np.array(
        [space.to_internal(x) for x in symmetry.group(space.to_user(z)).swapaxes(0, 1)]
    )
    distances = np.min([cdist(z / spread, image / spread) for image in images], axis=0)
    tree = minimum_spanning_tree(distances).tocoo()
    one, other = tree.row, tree.col
    ends = images[np.square((images[:, other] - z[one]) / spread).sum(axis=2).argmin(axis=0), other]
    between = symmetry.fold((z[one] + _BETWEEN * (ends - z[one])).reshape(-1, space.dim))
    lowest = surrogate(between).reshape(len(_BETWEEN), -1).min(axis=0)
    tree.data *= lowest > np.minimum(values[one], values[other]) - _VALLEY
    tree.eliminate_zeros()
    labels = connected_components(tree, directed=False)[1]
    nearest = cdist(sample.z / spread, z / spread).argmin(axis=1)
    weights = np.bincount(labels[nearest], sample.weights)
    listed = np.argsort(-weights)[: max(np.count_nonzero(weights >= _MIN_WEIGHT), 1)]
    highest = [np.where(labels == label, values, -np.inf).argmax() for label in listed]
    return FoundModes(z[highest], weights[listed] / weights[listed].sum(), n_images)

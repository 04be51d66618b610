"""The minimax distance, and designs that minimise it (Johnson, Moore and Ylvisaker 1990)."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import HalfspaceIntersection, KDTree, QhullError
from scipy.spatial.distance import cdist

from medsample._core.checks import make_rng
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Seed
from medsample.doe import _swap_search as swaps
from medsample.doe._box import Box, unit_design
from medsample.doe._candidates import clearance, even_points, points_with_boundary
from medsample.doe._descent import descend
from medsample.doe._latin import check_shape, optimised_lhd

MAX_RUNS = 500
# The most points for which the Voronoi diagram is built, by dimension. Its size explodes.
_EXACT_UP_TO = {1: 100_000, 2: 100_000, 3: 20_000, 4: 5000, 5: 1000, 6: 200}


def voronoi_vertices(unit: Array) -> Array:
    """The corners of the Voronoi cells, cut off at the faces of the unit cube.

    The nearest point p to z maximises 2p·z − |p|². So the corners lie under the vertices of the
    polytope above all those planes, which needs no special case for points on a face.
    """
    points = np.unique(unit, axis=0) - 0.5
    n, d = points.shape
    planes = np.column_stack([2 * points, -np.ones(n), -(points**2).sum(axis=1)])
    walls = np.column_stack([np.vstack([np.eye(d), -np.eye(d)]), np.zeros(2 * d), [-0.5] * 2 * d])
    lid = np.concatenate([np.zeros(d), [1.0, -2.0 * d]])
    halfspaces, inside = np.vstack([planes, walls, lid]), np.append(np.zeros(d), d)
    try:
        polytope = HalfspaceIntersection(halfspaces, inside)
    except QhullError:  # nearly degenerate points: let Qhull perturb them
        polytope = HalfspaceIntersection(halfspaces, inside, qhull_options="QJ")
    vertices = polytope.intersections
    return np.clip(vertices[vertices[:, -1] < 1.5 * d, :-1] + 0.5, 0, 1)


def _searched_holes(unit: Array, rng: np.random.Generator) -> Array:
    """Points far from the design: the best of many, improved by random local search."""
    d = unit.shape[1]
    tree = KDTree(unit)
    candidates = points_with_boundary(2**14, d, rng)
    room = tree.query(candidates)[0]
    top = np.argsort(-room)[:256]
    holes, room = candidates[top], room[top]
    for radius in np.geomspace(2.0, 0.003, 200):
        moved = rng.random(holes.shape) < min(2 / d, 0.8)
        trials = np.clip(holes + radius * moved * rng.normal(size=holes.shape), 0, 1)
        trial_room = tree.query(trials)[0]
        better = trial_room > room
        holes[better], room[better] = trials[better], trial_room[better]
    return holes


def _holes(unit: Array) -> Array:
    """Points among which the one farthest from the design is to be found."""
    if len(unit) <= _EXACT_UP_TO.get(unit.shape[1], 0):
        return voronoi_vertices(unit)
    return _searched_holes(unit, np.random.default_rng(0))


@shielded
def minimax_distance(x: ArrayLike, *, bounds: Any = None) -> float:
    """The greatest distance from any point of the box to its nearest run. Lower is better.

    It is exact, from the Voronoi vertices, for up to 100,000 runs in 1 or 2 dimensions, 20,000 in
    3, 5,000 in 4, 1,000 in 5 and 200 in 6. Beyond that a seeded search gives a lower bound.

    Parameters
    ----------
    x, bounds
        As for `discrepancy`.

    Examples
    --------
    >>> from medsample import doe
    >>> round(doe.minimax_distance(doe.grid(2, 2)), 6)
    0.707107
    """
    unit, _ = unit_design(x, bounds)
    return float(clearance(_holes(unit), unit).max())


def log_cover(design: Array, nodes: Array, power: float) -> tuple[float, Array]:
    """The log of the power mean of the distance from `nodes` to the design, and its gradient."""
    n, d = design.shape
    if d <= 4:
        owner = KDTree(design).query(nodes)[1]
    else:  # trees no longer help
        owner = cdist(nodes, design, "sqeuclidean").argmin(axis=1)
    gaps = design[owner] - nodes
    squared = np.maximum((gaps**2).sum(axis=1), 1e-30)
    shares = (squared / squared.max()) ** (power / 2)
    pulls = gaps * (shares / (shares.sum() * squared))[:, None]
    gradient = np.column_stack([np.bincount(owner, pull, n) for pull in pulls.T]).astype(float)
    return float(np.log(squared.max()) / 2 + np.log(shares.mean()) / power), gradient


def _cover(design: Array, nodes: Array, power: float, n_steps: int) -> Array:
    n, d = design.shape
    objective = partial(log_cover, nodes=nodes, power=power)
    return descend(objective, design, n_steps, first_step=n ** (-1 / d) / power, tolerance=1e-6)[0]


def _cluster(nodes: Array, n: int, rng: np.random.Generator) -> Array:
    """n centres for the nodes, under rising powers of distance, which approach the greatest."""
    d = nodes.shape[1]
    starts = []
    for _ in range(int(np.clip(200 // (n * d), 1, 4))):
        design = optimised_lhd(swaps.MAXIMIN, n, d, 0.2, rng)
        for power in (4, 16):
            design = _cover(design, nodes, power, 40)
        starts.append(design)
    return min(starts, key=lambda start: log_cover(start, nodes, 16)[0])


def _close_holes(design: Array, nodes: Array, rng: np.random.Generator) -> Array:
    """The nodes miss the deepest holes, so finish on the holes, found afresh each round."""
    n, d = design.shape
    best, best_radius = design, np.inf
    recent: list[Array] = []
    for sharpness in np.geomspace(20, 400, 30 if d <= 4 else 8):
        holes = _holes(design)
        radius = float(clearance(holes, design).max())
        if radius < best_radius:
            best, best_radius = design, radius
        # A hole lies between several runs. Split it, by a step towards each, so it pulls them all.
        distances, owners = KDTree(design).query(holes, k=min(d + 1, n))
        rows, ranks = np.nonzero(
            (distances < 1.001 * distances[:, :1]) & (distances > 0.8 * radius)
        )
        keep = rng.permutation(len(rows))[:4000]
        rows, ranks = rows[keep], ranks[keep]
        split = holes[rows] + 0.01 * (design[owners[rows, ranks]] - holes[rows])
        recent = [*recent[-3:], split]
        design = _cover(design, np.vstack([nodes, *recent]), sharpness, 10)
    return best


@shielded
def minimax(n: int, d: int, *, bounds: Any = None, random_seed: Seed = None) -> Array:
    """A design that leaves no point of the box far from a run: it lowers `minimax_distance`.

    In many dimensions the corners of the box are the far points, so runs gather near its centre.

    Parameters
    ----------
    n, d : int
        The numbers of runs (at most 500) and of inputs (at most 200).
    bounds, random_seed
        As for `maximin_lhd`.

    Returns
    -------
    ndarray, shape (n, d)

    Examples
    --------
    >>> from medsample import doe
    >>> doe.minimax_distance(doe.minimax(4, 2, random_seed=0)) < 0.36
    True
    """
    n, d = check_shape(n, d, MAX_RUNS)
    box, rng = Box.parse(bounds, d), make_rng(random_seed)
    if d == 1 or n == 1:
        return box.from_unit(np.tile((np.arange(n)[:, None] + 0.5) / n, d))
    n_nodes = max(min(512 * d, 4096), 16 * n)
    nodes = np.vstack([even_points(n_nodes, d, rng), points_with_boundary(n_nodes, d, rng)])
    return box.from_unit(_close_holes(_cluster(nodes, n, rng), nodes, rng))

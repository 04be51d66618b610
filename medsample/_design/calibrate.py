"""Place a design's points as close as they can be, in energy distance, to a reference sample."""

from collections.abc import Callable

import numpy as np

from medsample._core.threads import one_thread
from medsample._core.types import Array
from medsample._core.whitening import Whitening
from medsample._design.request import Request
from medsample._med.distances import mean_distances
from medsample._med.energy import choose_closest, move_closer
from medsample._med.thinning import condense, distinct_rows, is_among
from medsample._med.turning import Turn

_MAX_EVALUATED = 20_000
_RATIO_NOISE = 1e-3  # that each point of a design adds to its energy ratio, as the draws are finite


def reference_size(n: int, dim: int) -> int:
    """Enough draws that their noise is a small part of a design's energy distance."""
    return min(3000 + 10 * n + 200 * dim, 40_000)


class Reference:
    """Weighted draws, in the function's coordinates, that stand for the target.

    `levels` are their log-densities there, and set a floor for design points: between two modes,
    a very low point could still improve the energy distance.
    """

    @one_thread()
    def __init__(self, request: Request, draws: Array, weights: Array, levels: Array) -> None:
        size = reference_size(request.n, request.dim)
        self._request, used = request, weights > 0
        self._turn = Turn.fit(request.parameters, draws, weights)
        self._metric = Whitening.fit(self._turn(draws[used]), weights[used])
        white = self._whitening(draws[used])
        rows, self._weights = condense(white, weights[used], size, request.rng)
        self._draws, self._white = draws[used][rows], white[rows]
        self._floor = np.quantile(
            levels[used][rows], 0.002, weights=self._weights, method="inverted_cdf"
        )

    def is_worse_than_random(self, points: Array) -> bool:
        return self.energy_ratio(points) > 1 + _RATIO_NOISE * len(points)

    def _whitening(self, points: Array) -> Array:
        return self._metric(self._turn(points))

    @one_thread()
    def energy_ratio(self, points: Array) -> float:
        """The energy distance from `points`, over its mean for as many independent draws."""
        white, n = self._whitening(points), len(points)
        rows, weights = condense(self._white, self._weights, 2000, self._request.rng)
        sample = self._white[rows]
        spread = float(weights @ mean_distances(sample, sample, weights))
        across = mean_distances(white, sample, weights).mean()
        within = mean_distances(white, white, np.full(n, 1 / n)).mean()
        return float(n * (2 * across - within - spread) / max(spread, 1e-300))

    @one_thread()
    def new_points(self, count: int, level: Callable[[Array], Array]) -> Array:
        """`count` points to evaluate, which complete the design beside evaluated ones.

        `level` gives the log-density anywhere, so they are free to leave the draws.
        """
        request, whitening = self._request, self._whitening
        n, parameters = request.n, request.parameters
        fixed = whitening(self.closest_evaluated(n - count))
        order = np.argsort(request.rng.exponential(size=len(self._white)) / self._weights)
        draws = self._draws[order[: 800 + 3 * n]]
        candidates, keep = np.vstack([fixed, whitening(draws)]), len(fixed)
        size = min(keep + count, len(candidates))
        chosen = choose_closest(candidates, self._white, self._weights, size, keep=keep, sweeps=3)
        if size == keep:
            return draws[chosen[keep:] - keep]

        def in_user_units(white: Array) -> Array:
            points = self._turn(self._metric.invert(white), -1)
            return np.where(parameters.free, points, parameters.low)

        def allowed(white: Array) -> np.ndarray:
            points = in_user_units(white)
            inside = ((points > parameters.low) & (points < parameters.high)) | ~parameters.free
            return inside.all(axis=1) & (level(points) > self._floor)

        start, iterations = candidates[chosen], min(6 + 2 * len(parameters), 30)
        moved = move_closer(
            start, self._white, self._weights, allowed, keep=keep, iterations=iterations
        )[keep:]
        return np.where(allowed(moved)[:, None], in_user_units(moved), draws[chosen[keep:] - keep])

    @one_thread()
    def closest_evaluated(self, n: int, start: Array | None = None) -> Array:
        """The kept points, then the evaluated ones that best complete a design of `n`.

        The search begins from `start`, or those of its rows that are high enough.
        """
        kept = self._request.kept
        if n <= len(kept):
            return kept
        points, values = self._request.evaluated()
        order = np.argsort(-values, kind="stable")
        high = (values > self._floor - 2).sum()
        rows = np.sort(order[: max(high, n)])[-max(_MAX_EVALUATED, n) :]
        start = kept[:0] if start is None else start[is_among(start, points[rows])]
        first = np.vstack([kept, start])
        pool = np.vstack([first, points[rows]])
        distinct = distinct_rows(pool)[0]
        pool, n = pool[distinct], min(n, len(distinct))
        chosen = choose_closest(
            self._whitening(pool),
            self._white,
            self._weights,
            n,
            keep=len(kept),
            start=np.flatnonzero(distinct < len(first))[:n],
        )
        return pool[chosen]

"""What the greedy algorithm and MESA share: start at the mode, then add points one by one."""

from collections.abc import Callable

import numpy as np

from medsample._core.types import Array
from medsample._core.whitening import Whitening
from medsample._design.classic.candidates import CandidateList
from medsample._design.classic.region import Region
from medsample._design.request import Selection


class Growth:
    """A design under construction. Its methods take the coordinates that distances are taken in.

    `peak` whitens the best mode in the unit cube, where that could be measured.
    """

    def __init__(self, region: Region, peak: Whitening | None, whiten: bool, k: float) -> None:
        self.region, self.request, self.dim = region, region.request, region.dim
        plain = Whitening(np.zeros(self.dim), np.eye(self.dim), np.eye(self.dim))
        if peak is not None and np.linalg.matrix_rank(peak.forward) < self.dim:
            peak = None
        self.metric = peak if whiten and peak is not None else plain
        # Rows that are about one standard deviation long.
        self.axes = (0.1 * plain.backward if peak is None else peak.backward) @ self.metric.forward
        kept = self.request.kept
        self.candidates = CandidateList(kept.shape[1], self.dim, self.request.s, k)
        self.candidates.extend_design(kept, self.locate(kept), self.request.log_density(kept))

    def locate(self, points: Array) -> Array:
        """The coordinates of points in the user's units."""
        return self.metric(self.region.to_unit(points))

    def offer(self, points: Array, values: Array) -> None:
        """Store evaluated points, in the user's units, as candidates."""
        self.candidates.add(points, self.locate(points), values)

    def clip(self, coordinates: Array) -> Array:
        return self.metric(self.region.clip(self.metric.invert(coordinates)))

    def evaluate(self, coordinates: Array, store: bool = True) -> Array:
        """Pay for points, and return their separations from the design."""
        unit = self.metric.invert(coordinates)
        values, points = self.region.log_density(unit), self.region.to_user(unit)
        if store:
            return self.candidates.add(points, self.locate(points), values)
        return self.candidates.score(coordinates, values)

    def nearest(self, centre: Array, count: int) -> Array:
        """The distances from `centre` to the `count` nearest design points."""
        return np.sort(np.linalg.norm(self.candidates.design - centre, axis=1))[:count]

    def complete(self, search: Callable[[float], None]) -> Selection:
        """Call `search` with the evaluations that it may spend, then promote the best candidate."""
        evaluator, candidates = self.request.evaluator, self.candidates
        while (left := self.request.n - len(candidates.design_points)) > 0:
            before = evaluator.n_evals
            if len(candidates.design):
                search(self.request.remaining / left)
            if not len(best := candidates.best()):
                break
            candidates.promote(best[0])
            if len(candidates.design) % 16 == 2:
                expected = (evaluator.n_evals - before) * (left - 1)
                evaluator.progress.stage("Placing points", expected)
        return Selection(candidates.design_points)

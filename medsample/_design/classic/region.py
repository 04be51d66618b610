"""The box that the papers' methods work in, and their search for the modes."""

from dataclasses import dataclass, field, replace

import numpy as np

from medsample._core.sobol import sobol_levels
from medsample._core.types import Array
from medsample._core.weights import normalise
from medsample._core.whitening import Whitening
from medsample._design.classic.simplex import run_searches, simplex_search
from medsample._design.request import Request
from medsample._med.turning import Turn
from medsample._modes.laplace import newton_refine
from medsample._modes.optimiser import Peaks
from medsample._modes.support import find_support
from medsample._target.space import default_space
from medsample.doe import maxpro

_INSET = 1e-12  # functions often fail exactly on a bound
_FIRST_EDGE = 0.15


@dataclass(frozen=True)
class Region:
    """The free parameters, scaled so that their range is the unit cube.

    An unbounded parameter gets the range where its mass should be, and may leave it.
    """

    request: Request
    origin: Array
    width: Array
    low: Array  # the limits, in these units
    high: Array
    hints: Array
    turn: Turn = field(default_factory=Turn)

    @classmethod
    def of(cls, request: Request, margin: float = 0.0) -> "Region":
        """`margin` is the share of each finite range, at each end, that is left out."""
        parameters, free = request.parameters, request.parameters.free
        low, high = parameters.low[free], parameters.high[free]
        finite = np.isfinite(low) & np.isfinite(high)
        origin, end, hints = low, high, parameters.x0
        if not finite.all() or parameters.prior is not None:
            density = request.locate()
            broad = density.space.to_user(density.reference.draw(request.rng, 1024))
            near, far = np.quantile(broad[:, free], [0.03, 0.97], axis=0)
            stated = finite & (parameters.prior is None)
            origin, end = np.where(stated, low, near), np.where(stated, high, far)
            hints = density.space.to_user(density.hints)
        return cls._between(request, origin, end, margin, hints)

    @classmethod
    def around(cls, request: Request, points: Array, margin: float = 0.0) -> "Region":
        """The same at no cost, with the range of `points` for an unbounded parameter."""
        parameters, free = request.parameters, request.parameters.free
        finite = np.isfinite(parameters.high - parameters.low)
        origin = np.where(finite, parameters.low, points.min(axis=0))[free]
        end = np.where(finite, parameters.high, points.max(axis=0))[free]
        return cls._between(request, origin, end, margin, None)

    @classmethod
    def _between(
        cls, request: Request, origin: Array, end: Array, margin: float, hints: Array | None
    ) -> "Region":
        parameters, free = request.parameters, request.parameters.free
        width = np.where(end > origin, end - origin, 1.0)
        low, high = (
            (parameters.low[free] - origin) / width,
            (parameters.high[free] - origin) / width,
        )
        span = high - low
        inset = np.maximum(margin * np.where(np.isfinite(span), span, 0.0), _INSET)
        hints = np.empty((0, len(low))) if hints is None else (hints[:, free] - origin) / width
        return cls(request, origin, width, low + inset, high - inset, hints)

    @property
    def dim(self) -> int:
        return len(self.origin)

    def turned(self, points: Array, values: Array) -> "Region":
        """The same, with each periodic range cut where these log-densities show the least mass."""
        if not len(points):
            return self
        return replace(self, turn=Turn.fit(self.request.parameters, points, normalise(values)))

    def to_unit(self, points: Array) -> Array:
        return (self.turn(points)[:, self.request.parameters.free] - self.origin) / self.width

    def to_user(self, unit: Array) -> Array:
        parameters = self.request.parameters
        points = np.tile(parameters.low, (len(unit), 1))
        points[:, parameters.free] = self.origin + self.width * unit
        return self.turn(points, -1)

    def clip(self, unit: Array) -> Array:
        return np.clip(unit, self.low, self.high)

    def contains(self, unit: Array) -> np.ndarray:
        return ((unit >= self.low - _INSET) & (unit <= self.high + _INSET)).all(axis=1)

    def log_density(self, unit: Array) -> Array:
        """The log posterior density; -inf, at no cost, outside the limits."""
        values, inside = np.full(len(unit), -np.inf), self.contains(unit)
        values[inside] = self.request.log_density(self.to_user(unit[inside]))
        return values

    def supported(self) -> tuple[Array, Array]:
        """The evaluated points, in the user's units, that may join a design, and their values."""
        points, values = self.request.evaluated()
        usable = (values > -np.inf) & self.contains(self.to_unit(points))
        return points[usable], values[usable]

    def find_modes(self, budget: float) -> None:
        """Search by simplex from each point of a MaxPro Latin hypercube (Gu 2016, 2.3.2)."""
        request, dim = self.request, self.dim
        evaluator, each = request.evaluator, 18 * dim
        count = request.options.n_initial or int(np.clip(budget // each, 1, min(2 * dim + 1, 12)))
        count = int(max(1, min(count, budget // 2)))
        evaluator.progress.stage("Finding the modes", int(min(budget, count * each)))
        last = evaluator.n_evals + budget
        design = maxpro(count, dim, latin=True, random_seed=request.rng)
        # The centre comes first, so that it wins a tie.
        starts = self.clip(np.vstack([np.full(dim, 0.5), self.hints[: int(budget // 4)], design]))
        values = self.log_density(starts)
        if values.max() == -np.inf:
            x, values = find_support(
                evaluator,
                default_space(request.parameters),
                lambda n: self.to_user(self.clip(sobol_levels(request.rng, n, dim))),
            )
            starts = self.to_unit(x)
        left = last - evaluator.n_evals
        count = int(
            min(count + len(self.hints), int((values > -np.inf).sum()), max(left, 0) // dim)
        )
        best = np.argsort(-values, kind="stable")[:count]
        n_updates = int(min(each, left // max(count, 1))) - dim
        searches = [
            simplex_search(
                starts[i],
                values[i],
                self.inward(starts[i], _FIRST_EDGE * np.eye(dim)),
                n_updates,
                0.01,
            )
            for i in best
        ]
        run_searches(searches, self.log_density)

    def inward(self, start: Array, edges: Array) -> Array:
        """The edges, each turned round if it would lead out of the limits."""
        return np.where(self.contains(start + edges)[:, None], edges, -edges)

    def measure_peak(self, budget: float) -> Whitening | None:
        """Climb to the top of the best mode, and whiten by its curvature if it has one."""
        points, values = self.supported()
        last = self.request.evaluator.n_evals + budget

        def rationed(unit: Array) -> Array:
            if self.request.evaluator.n_evals + len(unit) > last:
                raise _RationSpent
            return self.log_density(unit)

        best = [values.argmax()]
        start = Peaks.at(self.to_unit(points[best]), values[best], 0.1 * np.eye(self.dim))
        try:
            peak = newton_refine(rationed, start, iterations=4)
        except _RationSpent:
            return None
        # No spread in the box exceeds a uniform density's, however flat the peak is.
        axes, sds, _ = np.linalg.svd(peak.bases[0])
        sds = np.minimum(sds, max(12**-0.5, sds.min()))
        return Whitening.of_covariance(peak.points[0], axes * sds**2 @ axes.T)


class _RationSpent(Exception):
    """A stage has used its share of the budget."""

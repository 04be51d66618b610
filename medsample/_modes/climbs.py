"""Climb from a batch of starts, and merge the ends into distinct modes with Laplace fits."""

from dataclasses import dataclass, replace

import numpy as np

from medsample._core.types import Array, Mask
from medsample._mixture.symmetry import Symmetry
from medsample._mixture.transform import Transform
from medsample._modes.laplace import newton_refine
from medsample._modes.modes import Modes
from medsample._modes.optimiser import Gradient, LogDensity, Peaks, maximise
from medsample._modes.steering import Steering
from medsample._modes.tally import HITS, UNFINISHED, ClimbTally
from medsample._target.budget import Budget

_FINISHING_ITERATIONS = 12  # and one for each dimension: twice what a measured ridge takes
_RISE = 0.5  # in the log-density; a smaller one leaves a peak's fit as good as it was
_SAME_IMAGE = 0.5  # the most that the log-density may differ between a point and its image
_DIFFERENCE = 1e-4  # of a basis vector, to carry it through a symmetry by its derivative


@dataclass(frozen=True)
class Climbs:
    """The modes after some climbs, and where those went."""

    modes: Modes
    ends: Array  # (n, dim)
    end_values: Array
    path: tuple[tuple[Array, Array], ...]  # points on the way, with their values
    n_settled: int  # the climbs of the last batch that reached a summit or a known mode

    @classmethod
    def none(cls, dim: int) -> "Climbs":
        return cls(Modes.none(dim), np.empty((0, dim)), np.empty(0), (), 0)

    def then(
        self, budget: Budget, starts: Peaks, n_given: int = 0, abridged: bool = False
    ) -> "Climbs":
        """These climbs, and more from `starts`."""
        more = climb_to_modes(
            budget,
            starts,
            self.modes,
            n_given=n_given,
            abridged=abridged,
            intervals=budget.density.space.is_interval,
            gradient=budget.gradient,
        )
        ends, values = np.vstack([self.ends, more.ends]), np.r_[self.end_values, more.end_values]
        return replace(more, ends=ends, end_values=values, path=self.path + more.path)


def climb_to_modes(
    log_density: LogDensity,
    starts: Peaks,
    known: Modes | None = None,
    *,
    n_given: int = 0,
    abridged: bool = False,
    intervals: Mask | None = None,
    gradient: Gradient | None = None,
) -> Climbs:
    """Add to the `known` modes. The first `n_given` starts were given or implied, not drawn.

    A climb ends as soon as it enters a known mode's typical set. An `abridged` one ends once it has
    come well toward a known mode, which is cheaper but can pass over a near neighbour. Climbs run
    straight in the user's coordinates along the columns that are `intervals`.
    """
    dim = starts.points.shape[1]
    modes = Modes.none(dim) if known is None else known
    if not len(starts):
        return replace(Climbs.none(dim), modes=modes)
    straight = Transform(() if intervals is None else tuple(np.flatnonzero(intervals).tolist()))
    starts = fold_peaks(log_density, starts, modes.symmetry)
    steering = Steering(modes, straight, starts, abridged)
    ends = steering.climb(log_density, gradient)
    free = steering.owners < 0
    ends[free] = fold_peaks(log_density, ends[free], modes.symmetry)

    is_given = np.arange(len(ends)) < n_given
    tally = ClimbTally(
        modes, ends, np.column_stack([~is_given, is_given, ~ends.converged]).astype(int)
    )
    tally.credit(steering.owners)
    tally.pool()
    tally.join_slopes(log_density)
    tally.fit_the_highest(log_density)
    modes = replace(
        tally.modes,
        n_climbs=modes.n_climbs + len(ends) - n_given,
        n_strays=modes.n_strays + int((tally.counts[:, HITS] == 1).sum()),
    )
    n_settled = len(ends) - int(tally.counts[:, UNFINISHED].sum())
    return Climbs(modes, ends.points, ends.values, tuple(steering.path), n_settled)


def fold_peaks(log_density: LogDensity, peaks: Peaks, symmetry: Symmetry | None) -> Peaks:
    """Move each peak to its image nearest the fitted mode, if the density there is the same."""
    if symmetry is None or not len(peaks):
        return peaks
    elements = symmetry.nearest(peaks.points)
    points, log_jacobian = symmetry.apply(peaks.points, elements)
    rows = np.flatnonzero((points != peaks.points).any(axis=1))
    values = log_density(points[rows])
    level = np.abs(values + log_jacobian[rows] - peaks.values[rows]) < _SAME_IMAGE
    rows, dim, step = rows[level], points.shape[1], _DIFFERENCE
    probes = peaks.points[rows, None] + step * peaks.bases[rows].mT
    moved = symmetry.apply(probes.reshape(-1, dim), np.repeat(elements[rows], dim))[0]
    bases = (moved.reshape(probes.shape) - points[rows, None]).mT / step
    usable = np.isfinite(np.linalg.slogdet(bases)[1])[:, None, None]
    folded = peaks[np.arange(len(peaks))]
    bases = np.where(usable, bases, peaks.bases[rows])
    folded[rows] = Peaks(points[rows], values[level], bases, peaks.converged[rows])
    return folded


def merge_images(log_density: LogDensity, modes: Modes, symmetry: Symmetry) -> Modes:
    """The modes under a new `symmetry`: one for each family of images, with all of their hits."""
    return _moved(replace(modes, symmetry=symmetry), fold_peaks(log_density, modes.peaks, symmetry))


def finish_climbs(budget: Budget, modes: Modes) -> Modes:
    """Carry on from the leading peaks, now that their widths are measured.

    A climb that began with strides far too long for a narrow ridge stalls well below its top.
    """
    rows, iterations = np.flatnonzero(modes.leading), _FINISHING_ITERATIONS + modes.dim
    ends = maximise(
        budget, modes.peaks[rows], iterations, gradient=budget.gradient, min_iterations=iterations
    )
    rose = ends.values > modes.peaks.values[rows] + _RISE
    if not rose.any():
        return modes
    rows, ends = rows[rose], newton_refine(budget, ends[rose])
    # A climb down a funnel's neck gains height but no mass.
    better = ends.converged | (ends.log_masses > modes.peaks.log_masses[rows])
    peaks = modes.peaks[np.arange(len(modes))]
    peaks[rows[better]] = ends[better]
    return _moved(modes, peaks)


def _moved(modes: Modes, peaks: Peaks) -> Modes:
    """The modes at new `peaks`, merged where those meet."""
    counts = np.column_stack([modes.hits, modes.given, modes.sightings])
    tally = ClimbTally(Modes.none(modes.dim), peaks, counts)
    tally.pool()
    hits, given, sightings = tally.counts.T
    return replace(modes, peaks=tally.ends, hits=hits, given=given > 0, sightings=sightings)

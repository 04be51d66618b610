"""The trend under the kriging: one quadratic, or the log of a sum of normal bumps.

A stationary process cannot follow the creases that a log-density has between its modes. A sum of
bumps has such creases, and leaves the process a smooth remainder.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from medsample._core.types import Array
from medsample._med.surrogate.frame import Frame

_MAX_CROSSED = 30  # dimensions in which the quadratic has all its cross products
_MAX_BUMPS = 8


def quadratic_terms(v: Array) -> Array:
    """The monomials of whitened points, (..., d), each scaled by its plausible coefficient."""
    d = v.shape[-1]
    first, second = np.triu_indices(d) if d <= _MAX_CROSSED else np.diag_indices(d)
    # In a whitened frame all the squares have much the same coefficient, so they share a term.
    shared = np.square(v).sum(axis=-1, keepdims=True)
    constant = np.full_like(shared, 30.0)
    return np.concatenate([constant, 3 * v, 2 * shared, v[..., first] * v[..., second]], axis=-1)


def _share_out(logs: Array) -> tuple[Array, Array]:
    """The log of the sum over the first axis, and each term's share of it."""
    highest = logs.max(axis=0)
    terms = np.exp(np.maximum(logs - highest, -200.0))
    total = terms.sum(axis=0)
    return highest + np.log(total), terms / total


@dataclass(frozen=True)
class Bumps:
    """log Σ exp(height + slope·s − |root s|²/2) over k bumps, where s = u − centre."""

    centres: Array  # (k, d)
    heights: Array  # (k,)
    slopes: Array  # (k, d)
    roots: Array  # (k, d, d)

    def __len__(self) -> int:
        return len(self.heights)

    def __getitem__(self, which: Array) -> "Bumps":
        return Bumps(*(part[which] for part in vars(self).values()))

    def __add__(self, other: "Bumps") -> "Bumps":
        return Bumps(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def logs(self, u: Array) -> Array:
        """Each bump at each point, shape (k, n)."""
        steps = u - self.centres[:, None]
        squares = np.square(steps @ self.roots.transpose(0, 2, 1)).sum(axis=2)
        return self.heights[:, None] + (steps @ self.slopes[:, :, None])[:, :, 0] - squares / 2

    def peaks(self, spread: Array) -> Array:
        """Where each bump is highest within a few `spread` of its centre."""
        roots, slopes = self.roots * spread, self.slopes * spread
        ridges = np.linalg.norm(slopes, axis=1) / (8 * np.sqrt(len(spread))) + 1e-12
        bends = roots.transpose(0, 2, 1) @ roots
        ridges = np.where(np.linalg.eigvalsh(bends)[:, 0] > ridges, 0.0, ridges)
        bends += ridges[:, None, None] * np.eye(len(spread))
        steps = (np.linalg.pinv(bends, hermitian=True) @ slopes[:, :, None])[:, :, 0]
        steps /= np.maximum(np.sqrt(np.mean(steps**2, axis=1, keepdims=True)), 1.0)
        return self.centres + steps * spread


def linearise(bumps: Bumps | None, frame: Frame, u: Array) -> tuple[Array, Array]:
    """The trend as a fixed part, shape (n,), and terms whose coefficients kriging estimates.

    The terms are a quadratic for each bump, weighted by its share. They span the derivatives of
    the trend, so kriging's variance and likelihood account for the fitting of the bumps.
    """
    if bumps is None:
        return np.zeros(len(u)), quadratic_terms(frame.whiten(u))
    shares = _share_out(bumps.logs(u))[1]
    terms = shares[:, :, None] * quadratic_terms((u - bumps.centres[:, None]) @ frame.whitener)
    return -(shares * np.log(shares)).sum(axis=0), np.hstack(list(terms))


@dataclass(frozen=True)
class BumpSearch:
    """Weighted least squares for sums of bumps."""

    frame: Frame
    points: Array
    values: Array
    weights: Array  # one over the error that is tolerated at each point
    unit: float  # the fall in value over a whitened step, roughly

    def improve(self, ladder: list[Bumps], most: int, rng: np.random.Generator) -> list["Fitted"]:
        """The best sums of 1, 2, ... `most` bumps, from the last ones and from their neighbours."""
        n, d = self.points.shape
        terms = (d + 1) * (d + 2) // 2
        if n < terms + d + 2 or d > _MAX_CROSSED:
            return []
        # A second bump can point to a mode long before there are points enough to pin it down.
        most = min(most, _MAX_BUMPS, max(2, int(0.7 * n / terms)))
        first = ladder[0] if ladder else self._bump_at(self.values.argmax(), 1.0)
        found = [self._fit(first)]
        for k in range(2, most + 1):
            if found[-1].is_exact:
                break
            starts = [self._grown(found[-1].bumps, rng), *ladder[k - 1 : k]]
            if len(ladder) > k:
                starts.append(self._pruned(ladder[k]))
            found.append(min(map(self._fit, starts), key=lambda fit: fit.error))
        return found

    def _bump_at(self, row: np.intp, sharpness: float) -> Bumps:
        root = sharpness * np.sqrt(self.unit) * self.frame.whitener.T
        return Bumps(self.points[[row]], self.values[[row]], np.zeros((1, len(root))), root[None])

    def _grown(self, bumps: Bumps, rng: np.random.Generator) -> Bumps:
        """Add a bump at a point that stands above the trend, as wide as the other points allow."""
        excess = (self.values - _share_out(bumps.logs(self.points))[0]) * self.weights
        row = (excess * rng.uniform(0.3, 1, len(excess))).argmax()
        squares = np.square(self.frame.whiten(self.points) - self.frame.whiten(self.points[row]))
        falls = (self.values[row] - self.values) / (squares.sum(axis=1) / 2 + 1e-12) / self.unit
        sharpness = np.sqrt(max(np.quantile(falls, rng.uniform(0.6, 1)), 0.01))
        return bumps + self._bump_at(row, sharpness)

    def _pruned(self, bumps: Bumps) -> Bumps:
        others = [bumps[keep] for keep in ~np.eye(len(bumps), dtype=bool)]
        misses = [(_share_out(b.logs(self.points))[0] - self.values) * self.weights for b in others]
        return others[int(np.argmin(np.abs(misses).sum(axis=1)))]

    def _fit(self, start: Bumps) -> "Fitted":
        """Levenberg-Marquardt in the whitened frame, with triangular roots."""
        k, d = start.slopes.shape
        start = self._recentred(start)
        steps = (self.points - start.centres[:, None]) @ self.frame.whitener
        rows, columns = np.triu_indices(d)
        linear = np.concatenate([np.ones((k, len(self.points), 1)), steps], axis=2)
        paired = steps[:, :, columns]

        def roots_of(free: Array) -> Array:
            roots = np.zeros((k, d, d))
            roots[:, rows, columns] = free[:, d + 1 :]
            return roots

        def misses(free: Array) -> tuple[Array, Array, Array]:
            turned = steps @ roots_of(free).transpose(0, 2, 1)
            squares = np.einsum("knd,knd->kn", turned, turned)
            total, shares = _share_out((linear @ free[:, : d + 1, None])[:, :, 0] - squares / 2)
            return (total - self.values) * self.weights, shares, turned

        roots = np.linalg.qr(start.roots @ self.frame.root.T).R
        free = np.c_[start.heights, start.slopes @ self.frame.root.T, roots[:, rows, columns]]
        miss, shares, turned = misses(free)
        damping = 1e-2
        for _ in range(30):
            parts = np.concatenate([linear, -turned[:, :, rows] * paired], axis=2)
            parts *= (shares * self.weights)[:, :, None]
            jacobian = parts.transpose(1, 0, 2).reshape(len(miss), -1)
            normal, gradient, before = jacobian.T @ jacobian, miss @ jacobian, miss @ miss
            scales = np.diag(normal.diagonal() + 1e-2 * np.median(normal.diagonal()) + 1e-30)
            while damping < 1e6:
                _, step, failed = lapack.dposv(normal + damping * scales, gradient)
                trial = free - step.reshape(free.shape)
                if not failed and (result := misses(trial))[0] @ result[0] < before:
                    free, (miss, shares, turned), damping = trial, result, damping / 5
                    break
                damping *= 6
            if miss @ miss > 0.99 * before or miss @ miss < 1e-12:
                break
        back = self.frame.whitener.T
        bumps = Bumps(start.centres, free[:, 0], free[:, 1 : d + 1] @ back, roots_of(free) @ back)
        return Fitted(self._recentred(bumps), float(miss @ miss / len(miss)))

    def _recentred(self, bumps: Bumps) -> Bumps:
        """The same bumps, each described from the point where it is highest."""
        logs = bumps.logs(self.points)
        centres = self.points[logs.argmax(axis=1)]
        bend = bumps.roots.transpose(0, 2, 1) @ bumps.roots @ (centres - bumps.centres)[:, :, None]
        return Bumps(centres, logs.max(axis=1), bumps.slopes - bend[:, :, 0], bumps.roots)


@dataclass(frozen=True)
class Fitted:
    """A sum of bumps and its mean squared weighted error."""

    bumps: Bumps
    error: float

    @property
    def is_exact(self) -> bool:
        return self.error < 1e-8

    def information(self, n: int) -> float:
        """Schwarz's criterion for a fit to `n` points. Lower is better."""
        k, d = self.bumps.slopes.shape
        return float(n * np.log(self.error + 1e-10) + k * (d + 1) * (d + 2) / 2 * np.log(n))

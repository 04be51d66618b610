"""Finished evaluations as arrays, and a way to find them by point."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from medsample._core.types import Array, Indices

Blobs = dict[str, np.ndarray]

SENTINEL = -1e30  # users write this or less for "zero density"
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, which mixes well


@dataclass(slots=True)
class Evaluations:
    """What the function returned at n points. Blobs mean nothing where a value is not finite."""

    points: Array  # (n, p)
    values: Array  # (n,), and NaN where the function raised
    raised: NDArray[np.bool_]  # (n,): an exception named in `catch`
    blobs: Blobs = field(default_factory=dict)  # each (n, ...)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> "Evaluations":
        blobs = {name: blob[rows] for name, blob in self.blobs.items()}
        return Evaluations(self.points[rows], self.values[rows], self.raised[rows], blobs)

    @classmethod
    def of(cls, points: Array, values: Array, blobs: Blobs | None = None) -> "Evaluations":
        """Evaluations in which nothing raised."""
        return cls(points, values, np.zeros(len(values), dtype=bool), blobs or {})

    @classmethod
    def none(cls, n_parameters: int) -> "Evaluations":
        return cls.of(np.empty((0, n_parameters)), np.empty(0))


def join(parts: Sequence[Evaluations]) -> Evaluations:
    """One or more parts end to end. Those without blobs get zeros."""
    if len(parts) == 1:
        return parts[0]
    blobs = {}
    for name, example in next((part.blobs for part in parts if part.blobs), {}).items():
        zero = np.zeros(example.shape[1:], example.dtype)
        blobs[name] = np.concatenate(
            [
                part.blobs[name] if part.blobs else np.broadcast_to(zero, (len(part), *zero.shape))
                for part in parts
            ]
        )
    return Evaluations(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.raised for part in parts]),
        blobs,
    )


def row_keys(x: Array) -> list[bytes]:
    """The bytes of each row, to look it up by. Adding zero turns -0.0 into 0.0."""
    return np.ascontiguousarray(x + 0.0).view(f"V{8 * x.shape[1]}")[:, 0].tolist()


class PointIndex:
    """Finds points by their exact value, in far less memory than a dict would take."""

    def __init__(self, points: Array) -> None:
        self._points = points
        hashes = _hashes(points)
        self._order = np.argsort(hashes, kind="stable")
        self._hashes = hashes[self._order]

    def find(self, x: Array) -> Indices:
        """For each row of `x`, the first of the points that equals it, or -1."""
        found = np.full(len(x), -1)
        if not len(self._points):
            return found
        hashes = _hashes(x)
        rows = np.argsort(hashes)  # searching in order is kinder to the cache
        at = np.searchsorted(self._hashes, hashes[rows])
        while len(rows):  # more than once only where hashes collide
            going = (at < len(self._hashes)) & (self._hashes.take(at, mode="clip") == hashes[rows])
            rows, at = rows[going], at[going]
            equal = (self._points[self._order[at]] == x[rows]).all(axis=1)
            found[rows[equal]] = self._order[at[equal]]
            rows, at = rows[~equal], at[~equal] + 1
        return found


def _hashes(x: Array) -> NDArray[np.uint64]:
    hashes = np.zeros(len(x), dtype=np.uint64)
    for column in x.T:
        hashes ^= (column + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
        hashes ^= hashes >> np.uint64(32)
        hashes *= _ODD_MULTIPLIER
    return hashes

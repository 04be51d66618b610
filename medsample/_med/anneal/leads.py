"""Follow promising evaluations uphill, where annealing alone would be too slow to arrive.

An emulator learns a narrow valley slowly, as when a scale parameter must shrink while the others
close in, and fast cooling abandons a sharp mode that was only glimpsed.
"""

import numpy as np
from scipy.special import ndtri

from medsample._core.sobol import sobol_levels
from medsample._core.types import Array
from medsample._med.anneal.emulator import Emulator, typical_depth
from medsample._med.anneal.ledger import Ledger
from medsample._med.anneal.quadratic import n_quadratic_terms
from medsample._modes.optimiser import LINE_TRIALS, Peaks, maximise

_MAX_HILLS = 6
_WIDENING = 1.5


def separate_hills(ledger: Ledger, emulator: Emulator, size: int) -> list[int]:
    """The best evaluation, and those of the `size` best that a valley parts from all better."""
    rows = np.argsort(-ledger.values, kind="stable")[:size]
    rows = rows[ledger.values[rows] > -np.inf]
    hills: list[int] = []
    while len(rows) and len(hills) < _MAX_HILLS:
        hills.append(rows[0])
        z, values, rows = ledger.z[rows[1:]], ledger.values[rows[1:]], rows[1:]
        between = [z + share * (ledger.z[hills[-1]] - z) for share in (0.25, 0.5)]
        lowest = np.min([emulator(part, hopeful=True) for part in between], axis=0)
        rows = rows[lowest < values - 2 * emulator.error - 1]
    return hills


def follow(ledger: Ledger, hills: list[int], basis: Array, budget: float) -> Array | None:
    """Climb from `hills`, and evaluate points around each peak that turns out far higher.

    `basis` spans the scales so far. Returns points spread over those peaks, or None.
    """
    request, dim = ledger.request, ledger.dim
    end, top = request.evaluator.n_evals + budget, ledger.values.max()
    request.evaluator.progress.stage("Climbing")
    starts = Peaks.at(ledger.z[hills], ledger.values[hills], basis)
    peaks = _climb(ledger, starts[:1], min(0.75 * budget, 100 * (dim + 2)), None)
    if len(hills) > 1:
        peaks += _climb(ledger, starts[1:], min(0.15 * budget, 40 * (dim + 2)), peaks)
    risen = peaks.values > starts.values + typical_depth(dim)
    heavy = peaks.log_masses > peaks.log_masses.max() - 2 * typical_depth(dim)
    repeated = np.triu(peaks.distances(peaks.points) < 4 * dim, 1).any(axis=0)
    peaks = peaks[risen & heavy & ~repeated & (peaks.values > top - typical_depth(dim))]
    left = end - request.evaluator.n_evals
    size = int(min(1.6 * n_quadratic_terms(dim) + 12, left / 2 / max(len(peaks), 1) - 1))
    if not len(peaks) or size < 1:
        return None

    def around(count: int) -> Array:
        white = _WIDENING * ndtri(sobol_levels(request.rng, count, dim))
        return (peaks.points[:, None] + white @ peaks.bases.transpose(0, 2, 1)).reshape(-1, dim)

    ledger.evaluate(np.vstack([peaks.points, around(size)]))
    return around(64 + 8 * dim)


def _climb(ledger: Ledger, starts: Peaks, budget: float, known: Peaks | None) -> Peaks:
    """Climb until the gains are small, the budget is spent, or a `known` peak is near."""
    evaluator, each = ledger.request.evaluator, ledger.dim + LINE_TRIALS
    last, history = evaluator.n_evals + budget, [starts.values[0]]
    if budget < 2 * each * len(starts):
        return starts

    def arrived(points: Array, values: Array) -> np.ndarray:
        spent = evaluator.n_evals + each * len(points) > last
        if known is not None:
            return (known.distances(points)[0] < 4 * ledger.dim) | spent
        history.append(values[0])
        # A climb that has come far may be creeping along a valley, so it gets more patience.
        patience = 2 if history[-1] - history[0] < typical_depth(ledger.dim) else 4
        stalled = len(history) > patience and history[-1] - history[-1 - patience] < 0.3
        return np.array([spent or stalled])

    return maximise(ledger.density, starts, 200, arrived)

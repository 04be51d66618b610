"""Catch a journal of another function, by evaluating two of its points again."""

import numpy as np

from medsample._core.types import Array, Indices
from medsample._execution.blobs import signature
from medsample._execution.calling import Outcome
from medsample._execution.domain import Domain, show
from medsample._execution.evaluations import SENTINEL, Evaluations, join
from medsample._execution.gradients import JournalLacksGradientsError
from medsample._execution.journal_errors import START_AFRESH
from medsample._execution.runner import Runner

_REPEATS_TO_CALL_EXACT = 3  # two noisy values can agree by chance if the function counts
_MAX_REPEATS = 6  # the range of more would measure the noise little better
# In ranges of the repeats. Normal noise goes beyond it about once in 100,000 resumes.
_NOISE_ALLOWANCE = 8.0
_SOLVER_ERROR = 1e-6  # relative: the usual tolerance of an ODE solver or optimiser
_HARMLESS_CHANGE = 1e-3  # in a log-density, far below any Monte Carlo error
# Relative rounding of a long sum on another processor, in single and in double precision.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2e-6, 2e-9


def check_same_function(stored: Evaluations, runner: Runner, path: str, domain: Domain) -> None:
    """Raise unless the function gives the stored values, up to rounding or its own noise.

    An unchanged, exact function costs two evaluations. Points that disagree are repeated, to
    measure the noise.
    """
    probes = stored[_choose(stored)]
    finite = stored.values[np.isfinite(stored.values)]
    unit = min(float(np.ptp(finite)), 1.0) if len(finite) else 1.0
    repeats: list[list[float]] = [[] for _ in range(len(probes))]
    doubtful = list(range(len(probes)))
    while doubtful:
        fresh = _evaluate(runner, probes.points[doubtful])
        old, new = signature(probes.blobs), signature(fresh.blobs)
        has_values = len(finite) and np.isfinite(fresh.values).any()
        if has_values and (probes.gradients is None) != (fresh.gradients is None):
            raise _gradient_error(path, fresh.gradients is None)
        if has_values and old != new:
            raise _changed_error(
                path, f"its blobs were {old or 'absent'} and are {new or 'absent'}"
            )
        for i, value in zip(doubtful[:], fresh.values.tolist(), strict=True):
            repeats[i].append(value)
            agrees = _agrees(probes.values[i], np.array(repeats[i]), unit)
            if agrees:
                doubtful.remove(i)
            elif agrees is not None:
                point = show(domain, probes.points[i])
                raise _changed_error(
                    path, f"at {point} it gave {probes.values[i]}, and now {value}"
                )


def _choose(stored: Evaluations) -> Indices:
    """A good point and a middling one. The best would be biased by any noise."""
    rows = np.flatnonzero(np.isfinite(stored.values) & (stored.values > SENTINEL))
    if not len(rows):
        return np.flatnonzero(~stored.raised)[:2]
    ranked = rows[np.argsort(stored.values[rows], kind="stable")]
    return np.unique(ranked[[len(rows) // 2, len(rows) * 9 // 10]])


def _evaluate(runner: Runner, x: Array) -> Evaluations:
    parts: dict[int, Evaluations] = {}

    def deliver(start: int, outcome: Outcome) -> None:
        parts[start] = outcome.done

    runner.run(x, deliver, lambda: False)
    return join([parts[start] for start in sorted(parts)])


def _agrees(stored: float, repeats: Array, unit: float) -> bool | None:
    """Whether the repeats could come from the same function as `stored`; None asks for more."""
    finite = repeats[np.isfinite(repeats)]
    if not np.isfinite(stored):
        if len(finite) < len(repeats):
            return True
    elif len(finite):
        rounding, noise = _rounding(stored, unit), np.ptp(finite)
        if np.abs(finite - stored).min() <= rounding + _NOISE_ALLOWANCE * noise:
            return True
        if len(finite) < len(repeats):  # it fails at random, so its noise cannot be measured
            return True
        if noise <= rounding and len(repeats) >= _REPEATS_TO_CALL_EXACT:
            return False
    return False if len(repeats) >= _MAX_REPEATS else None


def _rounding(value: float, unit: float) -> float:
    """Six digits, but a large offset in a log-density must not hide a change that matters."""
    size = abs(value)
    with np.errstate(over="ignore"):
        is_single_precision = float(np.float32(value)) == value
    relative = _SINGLE_ROUNDING if is_single_precision else _DOUBLE_ROUNDING
    return min(_SOLVER_ERROR * max(size, unit), _HARMLESS_CHANGE) + relative * size


def _gradient_error(path: str, has_them: bool) -> ValueError:
    return (ValueError if has_them else JournalLacksGradientsError)(
        f"The journal {path} was written {'with' if has_them else 'without'} gradients, unlike "
        f"this run. Repeat the original `gradient` and `method`, or {START_AFRESH}."
    )


def _changed_error(path: str, evidence: str) -> ValueError:
    return ValueError(
        f"The function has changed since the journal {path} was written: {evidence}. Restore the "
        f"function and its data, or {START_AFRESH}."
    )

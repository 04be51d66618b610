"""Before sampling, hold our prior against bilby's own, and the journal against the prior."""

import contextlib
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from medsample._core.doubts import Doubt
from medsample._core.types import Array
from medsample._execution.evaluations import SENTINEL
from medsample._execution.journal_errors import DamagedError
from medsample._execution.journal_file import JournalFile, is_blank
from medsample._interop.bilby.prior import CubePrior

# Zero density because the prior forbids the point. It is not the likelihood's own -inf or
# `nan_to_num(-inf)`, so that a journal shows which points were forbidden.
FORBIDDEN = float(np.nextafter(np.finfo(float).min, 0))
AFRESH = "start afresh with a new `label` or `clean=True`"
_UNCLEAR_TRIED = 4  # of the points at which the likelihood or a constraint may have been zero
_DRAWS = 2000  # from bilby, enough to show a distribution function that is off by 0.12
_FALSE_ALARM = 1e-12  # in each comparison of draws, of which there may be a thousand
_POINTS = 32  # at which densities are compared
_STEP = 1e-4  # in the cube: large enough to show through single precision
_DENSITY_GAP = 0.1  # in the log, between its quartiles: above what interpolated priors show


def check_repeatable(prior: CubePrior) -> None:
    """Raise if `rescale` draws random numbers, as that of a HEALPix map does."""
    levels = prior.allowed_part[1][:_POINTS]
    is_same = np.isclose(prior.rescale(levels), prior.rescale(levels), 0, 0, equal_nan=True)
    if keys := list(itertools.compress(prior.keys, ~is_same.all(axis=0))):
        raise ValueError(
            f"The prior of {keys} has a `rescale` that draws random numbers, which medsample "
            "cannot use. Give them plain priors, and add this one's `ln_prob` to the likelihood."
        )


def check_draws(prior: CubePrior) -> None:
    """Raise unless bilby's draws are spread like ours: each parameter, and each dependent pair."""
    sizes = [_DRAWS] if prior.rescales_batches else [None] * _DRAWS
    drawn = [prior.priors.sample_subset([*prior.keys, *prior.tied], size=size) for size in sizes]
    theirs = np.column_stack([np.hstack([part[key] for part in drawn]) for key in prior.keys])
    ours, theirs = prior.rescale(prior.allowed_part[1]), theirs[prior.allows(theirs)]
    if len(theirs) < 2:
        return
    # A joint distribution with no `_sample` of its own draws zeros.
    keys = list(itertools.compress(prior.keys, np.ptp(theirs, axis=0) > 0))
    pairs = [pair for joint in prior.joints for pair in itertools.pairwise(joint.keys)]
    ranks = stats.rankdata(np.vstack([ours, theirs]), axis=0)
    for group in [*([key] for key in keys), *(list(pair) for pair in pairs if pair[0] in keys)]:
        product = (ranks[:, prior.columns(group)] - len(ranks) / 2).prod(axis=1)
        gap = stats.ks_2samp(*np.split(product, [len(ours)]), method="asymp").statistic
        # Massart's bound, which holds for few draws too.
        if gap**2 > np.log(2 / _FALSE_ALARM) / 2 * (1 / len(ours) + 1 / len(theirs)):
            raise ValueError(
                f"The prior of {group} gives one distribution through `rescale` and another "
                "through `sample`. Make the two agree."
            )


def density_doubts(prior: CubePrior) -> list[Doubt]:
    """Whether each `ln_prob` is, up to a constant, the density that `rescale` gives."""
    levels = prior.allowed_part[1][:_POINTS]
    x, steps = prior.rescale(levels), np.where(levels > 0.5, -_STEP, _STEP)
    moved = levels[:, None] + steps[:, :, None] * np.eye(len(prior.keys))
    changes = prior.rescale(np.vstack(list(moved))).reshape(moved.shape) - x[:, None]
    for keys, log_density in prior.log_terms(x).items():
        columns = prior.columns(list(keys))
        gaps = log_density + np.linalg.slogdet(changes[:, columns][:, :, columns])[1]
        gaps = gaps[np.isfinite(gaps)]  # a point mass has no slope, and a prior may lack `prob`
        if len(gaps) > len(x) / 2 and stats.iqr(gaps) > _DENSITY_GAP:
            message = (
                f"The prior of {list(keys)} has a `prob` that is not the density of its `rescale`. "
                "The draws follow `rescale`, as a nested sampler's do. Make the two agree, or "
                "give an `Interped` prior a finer grid."
            )
            return [Doubt("prior_density", "draws", message)]
    return []


def check_journal(prior: CubePrior, path: Path, function: Callable[[Array], Any]) -> None:
    """Raise if the prior now allows a point that the journal has as forbidden, or the reverse.

    The journal's own check evaluates a few points again. This one is free, so it takes them all.
    """
    if is_blank(str(path)):
        return
    try:
        with contextlib.closing(JournalFile(str(path))) as file:
            stored = file.read_evaluations()
    except DamagedError:
        return  # the run, which may write to it, rebuilds or refuses it
    if stored.points.shape[1] != len(prior.keys):
        return  # the journal says so itself
    allowed = prior.allows(stored.points)
    stale = np.where(allowed, stored.values == FORBIDDEN, stored.values > SENTINEL)
    if FORBIDDEN not in stored.values:  # journals of 0.2 have bilby's own stand-in for both
        unclear = np.flatnonzero(allowed & (stored.values == np.finfo(float).min))
        for row in unclear[:: len(unclear) // _UNCLEAR_TRIED + 1]:
            stale[row] = function(stored.points[row].copy()) > SENTINEL
    if stale.any():
        point = stored.points[stale.argmax()]
        raise ValueError(
            f"A `Constraint`, the priors' `conversion_function` or a joint prior's `bounds` has "
            f"changed since the journal {path} was written: "
            f"{dict(zip(prior.keys, point.tolist(), strict=True))} is "
            f"{'now' if allowed[stale.argmax()] else 'no longer'} allowed. Restore it, or "
            f"{AFRESH}."
        )

"""Components that look beyond the draws, in the two places where mass most often hides.

A Student-t reaches far only along all axes at once, so it seldom finds a tail along just one.
"""

import numpy as np
from numpy.typing import NDArray

from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.proposal import Proposal

_NECK_SHARE = 0.05
_EDGE_SHARE = 0.02
_DISTANCE = 2.5  # standard deviations


def neck_scouts(proposal: Proposal) -> Mixture:
    """One at the narrow end of each funnel that the proposal's transport opens."""
    transport = proposal.transform.transport
    return _scouts(proposal.mixture, transport.necks() if transport else [], _NECK_SHARE, 0.0)


def edge_scouts(proposal: Proposal, half_lines: NDArray[np.bool_]) -> Mixture:
    """One toward the bound of each half-line.

    A scale that the data allow to be zero has a long, low tail in its logarithm.
    """
    sides = [(int(column), -1) for column in np.flatnonzero(half_lines)]
    return _scouts(proposal.mixture, sides, _EDGE_SHARE, 3.0)


def _scouts(
    mixture: Mixture, sides: list[tuple[int, int]], share: float, stretch: float
) -> Mixture:
    """Copies of the outermost components, moved out along a column each and lengthened there."""
    if not sides:
        return mixture[np.empty(0, dtype=np.intp)]
    whole = mixture.collapsed()
    columns, signs = np.transpose(sides)
    steps = (
        np.eye(mixture.dim)[columns] * signs[:, None] * np.linalg.norm(whole.cholesky[0], axis=1)
    )
    means = whole.means + _DISTANCE * steps
    nearest = mixture[mixture.likeliest(means, 1)[:, 0]]
    means = np.where(steps != 0, means, nearest.means)
    cholesky = lower_root(np.concatenate([nearest.cholesky, stretch * steps[:, :, None]], axis=2))
    return Mixture(np.full(len(sides), share / len(sides)), means, cholesky)

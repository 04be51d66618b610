"""Components that look beyond the draws, in the two places where mass most often hides.

A Student-t reaches far only along all axes at once, so it seldom finds a tail along just one.
"""

import numpy as np
from numpy.typing import NDArray

from medsample._mixture.mixture import Mixture, lower_root
from medsample._mixture.proposal import Proposal

_NECK_SHARE, _EDGE_SHARE = 0.05, 0.02  # of the proposal: what each costs where nothing hides
_DISTANCE = 2.5  # standard deviations: about where the draws give out
_EDGE_STRETCH = 3.0  # a tail that is exponential in the logarithm runs this many times further


def neck_components(proposal: Proposal) -> Mixture:
    """One at the narrow end of each funnel that the proposal's transport opens."""
    transport = proposal.transform.transport
    return _moved_out(proposal.mixture, transport.necks() if transport else [], _NECK_SHARE, 0.0)


def edge_components(proposal: Proposal, half_lines: NDArray[np.bool_]) -> Mixture:
    """One toward the bound of each half-line.

    A scale that the data allow to be zero has a long, low tail in its logarithm.
    """
    sides = [(int(column), -1) for column in np.flatnonzero(half_lines)]
    return _moved_out(proposal.mixture, sides, _EDGE_SHARE, _EDGE_STRETCH)


def _moved_out(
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

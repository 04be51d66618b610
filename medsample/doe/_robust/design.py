"""Designs for control and noise factors: section 3.3.2 of Gu (2016)."""

from typing import Any, Literal

import numpy as np

from medsample._core.checks import check_choice, check_count, make_rng
from medsample._core.float_errors import shielded
from medsample._core.types import Array, Seed
from medsample.doe._box import check_positive, check_size
from medsample.doe._latin import maximin_lhd
from medsample.doe._maxpro import maxpro
from medsample.doe._robust.factors import Factors, integration_levels
from medsample.doe._robust.imse import default_thetas, mean_imse
from medsample.doe._robust.med import Criterion, alternate

_MAX_MED_RUNS = 1000


@shielded
def robust_design(
    n: int,
    control: Any,
    noise: Any,
    *,
    method: Literal["med", "transformed"] = "med",
    k: float = 2.0,
    normal_scores: bool = True,
    n_starts: int | None = None,
    random_seed: Seed = None,
) -> Array:
    """A design that spreads control factors evenly, and puts noise factors where they are likely.

    Parameters
    ----------
    n : int
        The number of runs, at most 1,000 for "med".
    control : sequence of (low, high), dict or int
        The range of each of the p control factors. An integer p means p ranges of (0, 1).
    noise : list or dict of SciPy distributions
        One for each of the q independent noise factors: frozen or of the `stats.Normal` kind,
        continuous or discrete.
    method : {"med", "transformed"}
        "med" is the minimum energy design (3.3.8) of Gu (2016). "transformed" is a maximin Latin
        hypercube, with each noise column put through its distribution's quantile function.
    k : float
        The power in the energy (3.3.9). Higher values look more at the closest pairs alone.
    normal_scores : bool
        Whether "med" measures each noise factor by its normal score, which changes nothing for
        normal noise. False applies (3.3.8) to the raw densities, where runs pile up on sharp peaks.
    n_starts : int, optional
        How many searches "med" makes. It keeps the design of least `bayesian_imse`. The default
        falls from 8 up to 50 runs, to 1 beyond 200.
    random_seed : int or numpy.random.Generator, optional
        Makes the design repeatable.

    Returns
    -------
    ndarray, shape (n, p + q)
        In raw units, with the control factors first. Each column stays between its factor's
        quantiles at 0.5/n and 1 − 0.5/n.

    Examples
    --------
    >>> from scipy import stats
    >>> from medsample import doe
    >>> x = doe.robust_design(20, [(0, 5), (1, 2)], [stats.norm(20, 3)], random_seed=0)
    >>> x.shape
    (20, 3)
    """
    check_choice("method", method, ("med", "transformed"))
    check_positive("k", k, "2")
    factors = Factors.parse(control, noise)
    if method == "transformed":
        return factors.from_levels(maximin_lhd(n, len(factors), random_seed=random_seed))
    n = check_size("n", n, _MAX_MED_RUNS, 'Use method="transformed".')
    if n_starts is None:
        n_starts = min(8, max(1, 400 // n))
    n_starts, rng = check_count("n_starts", n_starts), make_rng(random_seed)
    if n == 1:
        return factors.from_levels(np.full((1, len(factors)), 0.5))
    criterion, designs = Criterion(factors, n, k, bool(normal_scores)), []
    for _ in range(n_starts):
        levels = maxpro(n, len(factors), latin=True, random_seed=rng)
        designs.append(criterion.to_user(*alternate(criterion, *criterion.from_levels(levels))))
    if n_starts == 1:
        return designs[0]
    # The local optima have nearly equal energy, but differ in the error that it stands in for.
    nodes = factors.from_levels(integration_levels(1024, len(factors), rng))
    thetas = default_thetas(factors, n, integration_levels(64, len(factors), rng))
    return min(designs, key=lambda x: mean_imse(x, nodes, thetas))

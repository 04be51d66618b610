import numpy as np
import pymc as pm
import pytest
from pymc_support import assert_mean, draws_of, uncompiled  # noqa: F401
from scipy import special, stats

import medsample as ms
from medsample._interop.pymc.integers import integer_bounds
from medsample._interop.pymc.model import FlatModel

pytestmark = pytest.mark.filterwarnings("error::medsample.MedsampleWarning")
# Coal-mining disasters in Britain in each year from 1851, as PyMC's tutorial gives them.
COUNTS = (
    "454014340633402633545314415534252234213?2111130010110031"
    "032201110101000210001102331?211112420014000100000100101"
)
DISASTERS = np.array([np.nan if count == "?" else int(count) for count in COUNTS])


def exact_switch_point(years):
    """The log of each year's share of the evidence. The rates have Exponential(1) priors."""

    def log_marginal(counts):
        counts = counts[~np.isnan(counts)]
        total = counts.sum() + 1
        return special.gammaln(total) - total * np.log(len(counts) + 1)

    terms = [
        log_marginal(DISASTERS[years <= y]) + log_marginal(DISASTERS[years > y]) for y in years
    ]
    return np.array(terms) - np.nansum(special.gammaln(DISASTERS + 1)) - np.log(len(years))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::RuntimeWarning")
def test_the_coal_mining_switch_point_with_its_missing_counts():
    years = np.arange(1851, 1962)
    with pm.Model():
        switch = pm.DiscreteUniform("switchpoint", lower=years.min(), upper=years.max())
        early, late = pm.Exponential("early_rate", 1.0), pm.Exponential("late_rate", 1.0)
        pm.Poisson("disasters", pm.math.switch(switch >= years, early, late), observed=DISASTERS)
        result = ms.sample(random_seed=0, progressbar=False)
    terms = exact_switch_point(years)
    assert_mean(draws_of(result, "switchpoint"), special.softmax(terms) @ years)
    assert draws_of(result, "switchpoint").dtype.kind == "i"
    assert draws_of(result, "disasters_unobserved").shape == (4, 2500, 2)
    evidence = ms.evidence(result)
    assert abs(evidence.log_z - special.logsumexp(terms)) < min(0.03, 4 * evidence.se)


def test_a_category_that_indexes_an_array():
    means, weights = np.array([-1.0, 0.5, 2.0]), np.array([0.2, 0.3, 0.5])
    with pm.Model():
        pm.Normal("y", pm.Data("means", means)[pm.Categorical("k", weights)], observed=0.0)
        result = ms.sample(draws=500, random_seed=0, progressbar=False)
    joint = weights * stats.norm.pdf(means)
    assert_mean(draws_of(result, "k"), joint @ np.arange(3) / joint.sum())
    assert ms.evidence(result).log_z == pytest.approx(np.log(joint.sum()), abs=0.03)


def test_bounds_are_known_unless_they_depend_on_other_variables():
    with pm.Model() as model:
        n = pm.Truncated("n", pm.Poisson.dist(3), upper=9)
        pm.Binomial("k", n, pm.Beta("p", 1, 1))
        pm.Binomial("pair", [4, 7], 0.5)
        pm.Categorical("c", pm.Dirichlet("w", np.ones(2)))
    low, high = integer_bounds(FlatModel(model, takes_integers=True))
    assert low.tolist() == [0, -np.inf, 0, 0, 0, -np.inf, 0]
    assert high.tolist() == [9, np.inf, np.inf, 4, 7, np.inf, 1]

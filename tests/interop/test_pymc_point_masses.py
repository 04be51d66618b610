import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc_support import ORDERED, assert_mean, draws_of, uncompiled  # noqa: F401
from scipy import integrate, stats

import medsample as ms
from medsample._interop.pymc.layout import ModelLayout
from medsample._interop.pymc.mass import prior_mass
from medsample._interop.pymc.model import FlatModel
from medsample._interop.pymc.point_masses import without_point_masses
from medsample._interop.pymc.prior import ModelPrior

NORMAL = pm.Normal.dist
QUIET = {"draws": 500, "random_seed": 0, "progressbar": False}


def custom(dist, *parents, **settings):
    return pm.CustomDist("x", *parents, dist=dist, **settings)


def likelihood(x):
    return stats.norm.pdf(1.5, x, 0.5)


def test_a_clipped_prior_keeps_its_point_masses():
    with pm.Model() as model:
        bounds = pm.distributions.transforms.Interval(-1, 1)
        x = custom(lambda size: pt.clip(NORMAL(size=size), -1, 1), default_transform=bounds)
        pm.Normal("y", x, 0.5, observed=1.5)
    result = ms.sample(model, **QUIET)
    ends = stats.norm.sf(1) * likelihood(np.array([-1, 1]))
    total = ends.sum() + integrate.quad(lambda x: stats.norm.pdf(x) * likelihood(x), -1, 1)[0]
    assert_mean(draws_of(result, "x") == 1, ends[1] / total)
    for found in ms.evidence(result), ms.bridge_sampling(result, model, random_seed=0):
        assert found.reliable
        assert abs(found.log_z - np.log(total)) < 4 * found.se < 0.1
    assert model.free_RVs == [x]


def test_a_spike_and_slab():
    with pm.Model():
        x = pm.Mixture("x", [0.9, 0.1], [pm.DiracDelta.dist(np.float64(0)), NORMAL()])
        pm.Normal("y", x, 0.5, observed=1.5)
        result = ms.sample(**QUIET)
    spike, slab = 0.9 * likelihood(0), 0.1 * stats.norm.pdf(1.5, 0, np.hypot(1, 0.5))
    assert_mean(draws_of(result, "x") == 0, spike / (spike + slab))
    found = ms.evidence(result)
    assert abs(found.log_z - np.log(spike + slab)) < 4 * found.se < 0.1


# Each has the value 0 with this chance.
ZEROS = {
    "censored, with a censored parent": (
        lambda: pm.Censored("x", NORMAL(0, pm.Censored("s", NORMAL(), 1, 2)), 0, None, shape=2),
        0.5,
    ),
    "a parent with an initial value": (
        lambda: custom(lambda m, size: pt.maximum(NORMAL(m), 0), pm.Normal("m", initval=1.0)),
        0.5,
    ),
    "rounded": (lambda: custom(lambda size: pt.round(NORMAL())), 2 * stats.norm.cdf(0.5) - 1),
    "hurdle": (lambda: pm.HurdleGamma("x", psi=0.3, alpha=3, beta=1), 0.7),
    "censored component": (
        lambda: pm.Mixture("x", [0.6, 0.4], [pm.Censored.dist(NORMAL(), 0, None), NORMAL()]),
        0.3,
    ),
}


@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.parametrize("name", ZEROS)
def test_latent_variables_give_the_same_prior(name):
    build, chance = ZEROS[name]
    with pm.Model() as model:
        build()
    flat = FlatModel(without_point_masses(model), takes_integers=True)
    prior = ModelPrior(flat)
    mass = prior_mass(prior)
    assert (mass.log_mass, mass.doubt) == (0, "")
    points = prior.draw(np.random.default_rng(0), 1000)
    x = ModelLayout(flat, ["x"]).free_variables(points)["x"]
    assert (x == 0).mean() == pytest.approx(chance, abs=4 * np.sqrt(0.25 / 1000))


def test_a_smooth_prior_is_left_alone():
    with pm.Model() as model:
        custom(lambda m, size: NORMAL(pt.clip(m, 0, 1), size=size), pm.Normal("m"))
        pm.Truncated("t", pm.Gamma.dist(2, 1), upper=3)
        pm.ZeroInflatedPoisson("count", 0.5, 2)
        pm.Censored("y", NORMAL(), 0, 1, observed=0.0)
    assert without_point_masses(model) is model


def test_what_cannot_be_made_smooth_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"'x' has point masses.*pm\.Deterministic"):
        pm.Censored("x", NORMAL(), -1, 1, shape=2, transform=ORDERED)
        ms.sample()
    with pm.Model(), pytest.raises(ValueError, match="'x' has point masses"):
        pm.Censored("x", NORMAL(), -1, 1)
        ms.ISEP()

"""Models with known answers, and helpers, for the PyMC tests."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Op

ORDERED = pm.distributions.transforms.ordered
ORDERED_MEANS = np.array([-1, 0, 1]) * 3 / (2 * np.sqrt(2 * np.pi))  # ±0.598


@pytest.fixture(autouse=True)
def uncompiled(request, monkeypatch):
    """Compiling is the slowest thing here, so only tests named for the backend do it."""
    if "default_backend" in request.node.name:
        yield
    else:
        monkeypatch.setenv("PYTENSOR_FLAGS", "mode=FAST_COMPILE,cxx=")  # for worker processes
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            yield


class Twice(Op):
    """A black box: it has no gradient and takes one value at a time."""

    itypes = otypes = (pt.dscalar,)
    calls = 0

    def perform(self, node, inputs, outputs):
        Twice.calls += 1
        outputs[0][0] = np.asarray(2 * float(inputs[0]))


def separated_modes():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.3, 0.7], mu=[-5, 5], sigma=0.5)
    return model


def gamma_poisson():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", 3, 2), observed=[2, 4, 3])
    return model


def ordered_normals():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3, transform=ORDERED, initval=[-1, 0, 1])
        pm.Normal("y", x, 1, observed=np.zeros(3))
    return model


def black_box():
    with pm.Model() as model:
        pm.Normal("y", Twice()(pm.Normal("x")), 1, observed=1.0)
    return model


def eight_schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        sd = pm.Data("sd", np.array([15.0, 10, 16, 11, 9, 11, 10, 18]), dims="school")
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", theta, sd, observed=[28.0, 8, -3, 7, -1, 1, 18, 12], dims="school")
    return model


def run(step, draws=1500, **settings):
    """`pm.sample`, quietly, with two chains."""
    defaults = {"tune": 50, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, step=step, compute_convergence_checks=False, **defaults | settings)


def draws_of(result, name):
    return result["posterior"][name].values


def mean_and_error(values):
    """For each entry of draws of shape (chain, draw, ...)."""
    columns = np.moveaxis(np.asarray(values, float).reshape(*values.shape[:2], -1), 2, 0)
    sizes = np.array([float(az.ess(column, method="mean")) for column in columns])
    assert sizes.min() > 100, "a loose error would let any answer pass"
    return columns.mean(axis=(1, 2)), columns.std(axis=(1, 2)) / np.sqrt(sizes)


def assert_mean(values, exact):
    mean, error = mean_and_error(values)
    assert (np.abs(mean - np.ravel(exact)) < 4 * error).all(), f"{mean} ± {error} is not {exact}"

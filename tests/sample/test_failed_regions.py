"""Failures that border the mass are doubted on every route, and distant ones are not."""

import numpy as np
import pytest
from scipy import stats

import medsample as ms

CALLS = {
    "exact": {"bounds": [(-9, 9)] * 2},
    "surrogate": {"bounds": [(-9, 9)] * 2, "max_evals": 120},
    "hamiltonian": {"bounds": [(-9, 9)] * 6, "method": "hamiltonian", "gradient": np.negative},
    "coded": {"prior_transform": lambda u: 18 * u - 9, "ndim": 2},
}


def failing_above(cut):
    return lambda x: np.where(x[..., 1] > cut, np.nan, -(x**2).sum(axis=-1) / 2)


def sample(function, **call):
    with pytest.warns(ms.MedsampleWarning, match=r"at \d+ points, such as") as caught:
        result = ms.sample(function, draws=250, random_seed=0, **call)
    assert len(caught) == 1 and result.attrs["n_failed"] > 0
    return ms.evidence(result)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_nan_region_that_cuts_the_posterior_is_doubted_and_named(call):
    (doubt,) = sample(failing_above(1.0), vectorized=True, **call).doubts
    assert (doubt.code, doubt.scope) == ("failures", "draws")
    assert "near x[1]=1" in doubt.message


@pytest.mark.parametrize("route", ["exact", "surrogate"])
def test_a_distant_nan_region_leaves_the_result_reliable(route):
    found = sample(failing_above(5.5), vectorized=True, **CALLS[route])
    assert found.reliable
    assert found.log_z == pytest.approx(np.log(2 * np.pi), abs=4 * found.se + 1e-3)


def test_a_solver_that_fails_in_the_bulk_is_doubted():
    def log_likelihood(x):
        if 0.9 < x[0] < 1.2:
            raise FloatingPointError("the step size fell to zero")
        return 0.0

    found = sample(log_likelihood, prior={"rate": stats.lognorm(1)}, catch=FloatingPointError)
    assert not found.reliable and "step size" in found.reason and "near rate=" in found.reason


def test_a_design_beside_a_nan_region_is_doubted():
    with pytest.warns(ms.MedsampleWarning, match="border the posterior's mass"):
        design = ms.med(failing_above(0.0), 30, bounds=[(-9, 9)] * 2, random_seed=0)
    assert "failures" in [doubt.code for doubt in design.doubts]

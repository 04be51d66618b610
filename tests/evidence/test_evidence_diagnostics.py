import numpy as np
import pytest

from benchmarks.evidence.chains import autoregressive_normals
from medsample._evidence.diagnostics import bulk_ess, mean_ess, pareto_k, r_hat

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("k", [0.3, 0.9])
def test_pareto_k_finds_the_shape_and_ignores_zero_weights(k):
    log_weights = np.random.default_rng(0).exponential(k, 20_000)
    assert pareto_k(log_weights) == pytest.approx(k, abs=0.2)
    assert pareto_k(np.r_[log_weights - 1e4, -np.inf]) == pytest.approx(pareto_k(log_weights))


def test_pareto_k_of_degenerate_weights():
    assert pareto_k(1e-13 * np.random.default_rng(0).standard_cauchy(1000)) == 0
    assert pareto_k(np.r_[0.0, np.full(99, -np.inf)]) == np.inf
    assert pareto_k(np.r_[0.0, np.full(99, -1e5)]) > 0.7


@pytest.mark.parametrize("ess", [bulk_ess, mean_ess])
@pytest.mark.parametrize("scale", [1, 1e-20])
def test_ess_of_an_autoregression(ess, scale):
    chains = autoregressive_normals(np.random.default_rng(0), (4, 5000), 0.8)
    assert ess(scale * chains) == pytest.approx(20_000 / 9, rel=0.2)


@pytest.mark.parametrize("chains", [np.ones((2, 50)), np.ones((1, 1)), np.eye(3)])
def test_values_that_tell_nothing_count_in_full(chains):
    assert bulk_ess(chains) == mean_ess(chains) == chains.size
    assert r_hat(chains) == 1


def test_r_hat_sees_drift_in_one_chain_and_stuck_chains():
    chain = np.random.default_rng(0).standard_normal((1, 1001))
    assert r_hat(chain) < 1.01
    assert r_hat(chain + np.linspace(0, 3, 1001)) > 1.1
    assert r_hat(np.repeat([[0.0], [1.0]], 50, axis=1)) == np.inf

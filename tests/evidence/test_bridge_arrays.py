import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from benchmarks.evidence.chains import autoregressive_normals
from medsample._evidence.bridge import bridge_evidence
from medsample._evidence.bridge_chains import restore_chains
from medsample._evidence.diagnostics import bulk_ess

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ratios(seed, gap=1.0, rho=0.0):
    """Between unit normals `gap` apart, so log Z is 0."""
    rng = np.random.default_rng(seed)
    points = autoregressive_normals(rng, (2, 1000), rho), gap + rng.standard_normal(1000)
    return [gap**2 / 2 - gap * x for x in points]


def test_it_solves_meng_and_wongs_equation_with_the_effective_size():
    first, second = ratios(0, rho=0.8)
    s1 = bulk_ess(first) / (bulk_ess(first) + 1000)
    l1, l2 = np.exp(first), np.exp(second)

    def update(r):
        return np.mean(l2 / (s1 * l2 + (1 - s1) * r)) / np.mean(1 / (s1 * l1 + (1 - s1) * r))

    root = optimize.brentq(lambda r: update(r) - r, 0.1, 10)
    assert bridge_evidence(first, second).log_z == pytest.approx(np.log(root), abs=1e-8)


@given(st.floats(-1e6, 1e6))
def test_a_constant_shifts_log_z_and_nothing_else(constant):
    plain, shifted = (bridge_evidence(*(r + c for r in ratios(0))) for c in (0, constant))
    assert shifted.log_z - constant == pytest.approx(plain.log_z, abs=1e-7)
    assert shifted.se == pytest.approx(plain.se, rel=1e-4)
    assert shifted.reliable


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_the_error_is_the_estimates_spread(rho):
    results = [bridge_evidence(*ratios(seed, rho=rho)) for seed in range(60)]
    assert 0.72 < np.sqrt(np.mean([(r.log_z / r.se) ** 2 for r in results])) < 1.28  # three errors
    assert sum(not r.reliable for r in results) <= 1


def test_a_perfect_proposal_is_exact():
    result = bridge_evidence(np.full((2, 100), -3.0), np.full(100, -3.0))
    assert result.reliable
    assert (result.log_z, result.se) == pytest.approx((-3, 0))


def test_poor_overlap_converges_and_is_doubted():
    result = bridge_evidence(*ratios(0, gap=9))
    assert "overlap poorly" in result.reason
    assert "converge" not in result.reason


def test_heavy_tailed_terms_are_doubted():
    assert "heavy-tailed" in bridge_evidence(*ratios(0, gap=5)).reason


def test_no_proposal_in_the_support():
    result = bridge_evidence(ratios(0)[0], np.full(100, -np.inf))
    assert np.isnan(result.log_z)
    assert not result.reliable


def test_mass_that_only_the_proposal_found_is_doubted():
    first, second = ratios(0)
    second[0] = stats.norm.logpdf(0) + 12
    assert "miss a mode" in bridge_evidence(first, second).reason


@pytest.mark.parametrize("rho", [-0.7, 0.0, 0.9])
@pytest.mark.parametrize("shape", [(1, 4000, 2), (4, 500, 1), (32, 100, 3)])
def test_chains_in_order_are_left_alone(rho, shape):
    rng = np.random.default_rng(0)
    chains = autoregressive_normals(rng, shape, rho)
    assert np.array_equal(restore_chains(chains, rng), chains)


@pytest.mark.parametrize("walkers", [4, 32])
def test_emcees_layouts_are_undone(walkers):
    rng = np.random.default_rng(0)
    chains = autoregressive_normals(rng, (walkers, 300, 2), 0.9)
    by_step = chains.swapaxes(0, 1)
    assert np.array_equal(restore_chains(by_step, rng), chains)
    assert np.array_equal(restore_chains(by_step.reshape(1, -1, 2), rng), chains)

"""The chains are exact, however bad the proposal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from medsample._core.weights import (
    acceptance_by_state,
    effective_size,
    largest_power,
    normalise,
    prune,
    resample,
)
from medsample._isep.chain import run_chains, scan
from medsample._isep.importance import combine
from medsample._isep.kernel import Kernel
from medsample._isep.verdict import judge
from medsample._mixture.mixture import Mixture
from medsample._mixture.proposal import Proposal
from medsample._target.wording import Wording

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 4))
def test_scan_matches_a_plain_loop(seed, steps):
    rng = np.random.default_rng(seed)
    log_weights = np.where(rng.random((30, steps)) < 0.2, -np.inf, rng.normal(size=(30, steps)))
    log_uniforms = np.log(rng.random((30, steps)))
    states, rates = np.empty(30, dtype=np.intp), np.empty(30)
    last = scan(log_weights, log_uniforms, np.full(30, 1.5), 0, 0.3, -1, states, rates)

    held, current, expected = -1, 0.3, []
    for move, (offer, level) in enumerate(zip(log_weights.flat, log_uniforms.flat, strict=True)):
        if level < offer - current:
            held, current = move, offer
        if move % steps == steps - 1:
            expected.append(held)
            if current > 1.5:
                break
    assert states[: last + 1].tolist() == expected


class StandardNormal:
    def at_draws(self, z):
        return -np.square(z).sum(axis=1) / 2


@pytest.mark.parametrize(
    ("local_above", "local_steps", "local_share"),
    [(np.inf, 1, 0), (1, 1, 0), (1, 5, 0), (-50, 1, 0), (1, 1, 0.3)],
)
def test_kernel_leaves_the_target_unchanged(local_above, local_steps, local_share):
    rng, target = np.random.default_rng(0), StandardNormal()
    lopsided = Mixture(
        np.array([0.8, 0.2]), np.array([[1.0], [-0.5]]), np.array([[[0.4]], [[0.2]]])
    )
    starts = rng.standard_normal((4000, 1))
    kernel = Kernel(2, local_above, local_steps, local_share)
    chains = run_chains(
        target, Proposal(lopsided), kernel, (starts, target.at_draws(starts)), 0, 8, rng, 0
    )
    ends = chains.points[:, -1, 0]
    assert (ends != starts[:, 0]).mean() > 0.5
    assert stats.kstest(ends, "norm").pvalue > 1e-3
    np.testing.assert_allclose(chains.values, -np.square(chains.points[:, :, 0]) / 2)


@given(seeds)
def test_acceptance_by_state_matches_all_pairs(seed):
    weights = np.random.default_rng(seed).exponential(size=20)
    pairs = np.minimum(1, weights / weights[:, None]).mean(axis=1)
    np.testing.assert_allclose(acceptance_by_state(weights), pairs)


@given(seeds)
def test_systematic_resampling_is_within_one_of_the_expected_counts(seed):
    rng = np.random.default_rng(seed)
    weights = normalise(np.r_[rng.normal(size=10), -np.inf])
    counts = np.bincount(resample(weights, 50, rng), minlength=11)
    assert (np.abs(counts - 50 * weights) < 1).all()


@given(seeds, st.floats(-2, 25))
def test_largest_power_keeps_the_wanted_share_at_any_scale(seed, decades):
    factors = 10**decades * np.random.default_rng(seed).normal(size=300)
    power = largest_power(np.zeros(300), factors, 0.4, 1.0)
    kept = effective_size(normalise(power * factors)) / 300
    assert kept >= 0.4 and (power == 1 or kept < 0.5)


def test_pruning_is_unbiased():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=100_000)
    assert prune(weights, 2.0, rng)[1].sum() == pytest.approx(weights.sum(), rel=0.012)


def test_bridge_takes_over_when_the_proposal_fits_badly():
    rng, target = np.random.default_rng(0), StandardNormal()
    narrow = Mixture(np.ones(1), np.zeros((1, 4)), 0.45 * np.eye(4)[None])
    proposal, starts = Proposal(narrow, tail_weight=0.02), rng.standard_normal((40, 4))
    kernel = Kernel(1, local_above=-50)
    chains = run_chains(
        target, proposal, kernel, (starts, target.at_draws(starts)), 0, 400, rng, keep=100
    )
    importance = combine([], chains, proposal)
    found = judge(importance, chains, [], Wording())
    assert found.method == "bridge" and found.se < importance.se
    assert found.log_z == pytest.approx(2 * np.log(2 * np.pi), abs=4 * found.se)

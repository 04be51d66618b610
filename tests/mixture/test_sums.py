import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from medsample._mixture.sums import draw_labels, log_student_sum, log_sum_exp, share_out

seeds, sizes = st.integers(0, 2**32), st.integers(1, 40)
spreads = st.sampled_from([0.1, 3, 100, 1e4])


@settings(max_examples=60)
@given(seeds, sizes, spreads)
def test_log_sum_exp_agrees_with_scipy(seed, size, spread):
    terms = spread * np.random.default_rng(seed).normal(size=(size, 50))
    terms[1:, ::7] = -np.inf
    np.testing.assert_allclose(log_sum_exp(terms.copy()), logsumexp(terms, axis=0), atol=1e-11)


@settings(max_examples=60)
@given(seeds, sizes, st.integers(1, 200), st.sampled_from([2, 4]), st.sampled_from([1, 20, 690]))
def test_student_sums_agree_with_logarithms_at_any_distance(seed, size, dim, dof, reach):
    rng = np.random.default_rng(seed)
    heights = rng.uniform(-reach, reach, size)
    distances = np.exp(rng.uniform(-reach, reach, (size, 50)))
    terms = heights[:, None] - (dof + dim) / 2 * np.log1p(distances / dof)
    found = log_student_sum(heights, distances, dim, dof)
    np.testing.assert_allclose(found, logsumexp(terms, axis=0), rtol=1e-12, atol=1e-11)


@settings(max_examples=60)
@given(seeds, sizes, spreads)
def test_each_point_s_weight_is_shared_in_proportion_to_its_terms(seed, size, spread):
    rng = np.random.default_rng(seed)
    log_terms, weights = spread * rng.normal(size=(size, 9)), rng.random(9)
    shares, tops, totals = log_terms.flatten(), log_terms.max(axis=0), np.zeros(9)
    share_out(np.tile(np.arange(9), size), tops, weights, shares, totals)
    np.testing.assert_allclose(shares, (weights * softmax(log_terms, axis=0)).ravel(), atol=1e-11)
    np.testing.assert_allclose(tops + np.log(totals), logsumexp(log_terms, axis=0), atol=1e-11)


def test_labels_are_drawn_in_proportion_to_their_terms():
    n, log_terms = 100_000, np.array([-np.inf, 1000, 1002, 0, 999, -np.inf])
    labels = draw_labels(np.tile(log_terms[:, None], n), np.random.default_rng(0))
    shares, expected = np.bincount(labels, minlength=6) / n, softmax(log_terms)
    assert (np.abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / n)).all()

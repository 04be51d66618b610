"""Enumerate every design on small random grids, and check each estimator exactly."""

import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
from cluster_designs import (
    TOY,
    at_least,
    estimates,
    latin_hypercubes,
    lhd_surveys,
    plhd_surveys,
    sequential_paths,
    sequential_surveys,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import ndimage, stats

from medsample import doe
from medsample.doe._cluster import murthy
from medsample.doe._cluster.frames import Grid, Region
from medsample.doe._cluster.paths import path_log_probability
from medsample.doe._cluster.rooks import rook_numbers, share_level
from medsample.doe._cluster.sample import Sample, draw_next

seeds = st.integers(0, 10**6)
thresholds = st.integers(0, 8)


def table(seed, shape):
    return np.random.default_rng(seed).integers(-2, 10, shape).astype(float)


def final_sample(survey):
    return frozenset(map(tuple, survey.cells))


def group_means(keys, values, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return np.array([np.average(values[groups[k]], weights=weights[groups[k]]) for k in keys])


def variance_bias(y, threshold, surveys):
    """N^-2 times the sum of y_k y_h over the networks that no start hits together."""
    labels, count = ndimage.label(y >= threshold)
    single = np.isfinite(y) & (labels == 0)
    labels[single] = count + 1 + np.arange(single.sum())
    totals = np.bincount(labels.ravel(), np.nan_to_num(y).ravel())
    apart = np.ones((len(totals),) * 2, bool)
    for survey in surveys:
        hit = labels[tuple(survey.initial.T)]
        apart[np.ix_(hit, hit)] = False
    return totals @ apart @ totals / np.isfinite(y).sum() ** 2


def check_all_starts(y, threshold, surveys):
    bias = variance_bias(y, threshold, surveys)
    found = {method: estimates(surveys, method) for method in ("ht", "star", "rao_blackwell")}
    for means, variances in found.values():
        assert means.mean() == approx(np.nanmean(y), abs=1e-10)
        assert variances.mean() == approx(means.var() + bias, abs=1e-9)
    plain, star, best = (means for means, _ in found.values())
    assert best == approx(group_means(list(map(final_sample, surveys)), plain), abs=1e-10)
    assert best.var() - 1e-10 <= star.var() <= plain.var() + 1e-10


@settings(max_examples=30)
@given(
    seeds, thresholds, st.sampled_from([(4,), (1, 1), (3, 3), (4, 4), (5, 5), (3, 3, 3), (2,) * 4])
)
def test_adaptive_lhd_is_unbiased(seed, threshold, shape):
    y = table(seed, shape)
    check_all_starts(y, threshold, lhd_surveys(y, threshold))


@given(seeds, thresholds, st.sampled_from([(4, 3), (5, 3), (3, 5), (3, 2, 2)]))
def test_adaptive_plhd_is_unbiased(seed, threshold, shape):
    y = table(seed, shape)
    holes = np.random.default_rng(seed + 1).random(shape) < 0.3
    holes.flat[seed % y.size] = False
    y[holes] = np.nan
    check_all_starts(y, threshold, plhd_surveys(y, threshold))


def test_plhd_star_replaces_edge_cells_by_their_levels_mean():
    y = np.array([[1.0, 2, 3, 4], [0, 9, 9, 5], [7, 1, 6, 2]])
    start = [(0, 1), (1, 1), (2, 0)]
    survey = doe.adaptive_plhd(y.item, np.ones((3, 4)), condition=at_least(9), initial=start)
    assert survey.estimate("star").mean == approx((18 / 0.5 + 4 * (2 + 3) / 2 + 4 * 7) / 12)


@given(seeds, thresholds, st.sampled_from([(4, 4), (5, 5), (3, 3, 3)]), st.integers(1, 12))
@settings(max_examples=15)
def test_fallbacks_stay_unbiased(seed, threshold, shape, cap):
    y = table(seed, shape)
    surveys = lhd_surveys(y, threshold)
    for method in ("ht", "star", "rao_blackwell"):
        assert estimates(surveys, method, max_states=cap)[0].mean() == approx(y.mean(), abs=1e-10)


@settings(max_examples=20)
@given(
    seeds,
    thresholds,
    st.sampled_from([((3, 3), 2), ((3, 3), 3), ((4, 4), 2), ((4, 4), 3), ((2, 2, 2), 2)]),
)
def test_sequential_lhd_is_unbiased(seed, threshold, case):
    y = table(seed, case[0])
    surveys, chances = sequential_surveys(y, threshold, case[1])
    methods = ("raj", "murthy", "star", "rao_blackwell")
    found = [estimates(surveys, method) for method in methods]
    spreads = [chances @ (means - y.mean()) ** 2 for means, _ in found]
    assert [chances @ means for means, _ in found] == approx([y.mean()] * 4, abs=1e-10)
    assert (np.diff(spreads) < 1e-10).all()
    shortfalls = np.array(spreads) - [chances @ variances for _, variances in found]
    assert shortfalls == approx(shortfalls[0], abs=1e-9)
    assert shortfalls[0] > -1e-10
    samples = list(map(final_sample, surveys))
    assert found[3][0] == approx(group_means(samples, found[1][0], chances), abs=1e-10)


@pytest.mark.parametrize("threshold", [1, 9])
def test_the_variance_is_not_low_where_the_thesis_s_is(threshold):
    """With no main effects, the pairs that are never drawn together matter most."""
    y = table(0, (4, 4))
    y -= y.mean(axis=0) + y.mean(axis=1)[:, None] - y.mean()
    designs = [(lhd_surveys(y, threshold), None), (plhd_surveys(y[:3], threshold), None)]
    for surveys, chances in [*designs, sequential_surveys(y, threshold, 2)]:
        means, variances = estimates(surveys, "rao_blackwell", "variance")
        true = np.cov(means, aweights=chances, ddof=0)
        assert np.average(estimates(surveys, "rao_blackwell")[1], weights=chances) < true
        assert np.average(variances, weights=chances) > true - 1e-9 and variances.min() >= 0


def test_sequential_draws_have_the_enumerated_chances():
    paths, chances = zip(*sequential_paths(TOY, 8, 3), strict=True)
    counts, rng = np.zeros(len(paths)), np.random.default_rng(0)
    for _ in range(1000):
        sample = Sample(Grid((3, 3)))
        while cell := draw_next(sample, rng):
            sample.grow((cell,), lambda cells: [(c, TOY[c]) for c in cells], at_least(8))
        counts[paths.index(sample.start)] += 1
    assert stats.chisquare(counts, 1000 * np.array(chances)).pvalue > 1e-3
    survey = doe.sequential_lhd(TOY.item, (3, 3), condition=at_least(8), random_seed=0)
    assert list(map(tuple, survey.initial)) in paths


@pytest.mark.parametrize(("frame", "expected"), [(Grid((3, 3, 3)), 36), (Region(np.tri(4)), 24)])
def test_random_starts_are_equally_likely(frame, expected):
    rng = np.random.default_rng(0)
    starts = [np.ravel(frame.draw(rng)) for _ in range(400)]
    counts = np.unique(starts, axis=0, return_counts=True)[1]
    assert len(counts) == expected
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_path_kernel_matches_enumeration(seed):
    y = table(seed, (4, 4))
    rooms = np.arange(4.0, -1, -1) ** 2
    for path, chance in sequential_paths(y, 5, 4)[::23]:
        survey = doe.sequential_lhd(y.item, (4, 4), 4, condition=at_least(5), initial=path)
        units = murthy._Units(survey._sample, any_edges=True)
        arrays = units.observed, units.cells, units.owner, units.firsts, rooms
        assert path_log_probability(*arrays, len(path) < 4) == approx(math.log(chance))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["murthy", "rao_blackwell"])
def test_chain_of_orders_agrees_with_the_exact_sum(seed, method):
    y = table(seed, (9, 9))
    survey = doe.sequential_lhd(y.item, y.shape, 4, condition=at_least(5), random_seed=seed)
    exact, chain = estimates([survey], method), estimates([survey], method, max_states=1)
    # The first draw's mean has a spread near 3, and the chain an effective size above 10,000.
    assert chain[0] == approx(exact[0], abs=0.1)
    assert chain[1] == approx(exact[1], abs=0.5)
    assert chain[0] != exact[0]


def test_short_chain_of_orders_is_unbiased_even_with_dead_ends(monkeypatch):
    monkeypatch.setattr(murthy, "_WALK_STEPS", 500)
    y = np.array([[9, 7, 1, 0], [8, 5, 2, 6], [3, 0, -2, 9], [1, 7, 3, 2]])
    surveys, chances = sequential_surveys(y, 4, 4)
    assert any(len(survey.initial) < 4 for survey in surveys)
    for seed, survey in enumerate(surveys):
        survey.random_seed = seed
    for method in ("murthy", "rao_blackwell"):
        errors = estimates(surveys, method, max_states=1) - estimates(surveys, method)
        errors[1] -= errors[0] ** 2  # the variance estimate must count the chain's own noise
        assert (np.abs(errors @ chances) < 4 * np.sqrt(errors**2 @ chances**2)).all()


@given(seeds, st.sampled_from([(5, 5), (3, 7), (3, 3, 3), (2, 3, 2, 3)]))
def test_rook_numbers_match_brute_force(seed, shape):
    cells = tuple(map(tuple, np.argwhere(table(seed, shape) > 4).tolist()))
    counts = [
        sum(
            not any(itertools.starmap(share_level, itertools.combinations(subset, 2)))
            for subset in itertools.combinations(cells, j)
        )
        for j in range(min(shape) + 1)
    ]
    assert rook_numbers(cells, 10**4) == tuple(np.trim_zeros(counts, "b"))


@given(seeds, st.sampled_from([(5, 2), (3, 3)]))
def test_inclusion_probability_is_the_share_of_starts_that_hit(seed, case):
    n, p = case
    cells = tuple(map(tuple, np.argwhere(table(seed, (n,) * p) > 6).tolist()))
    hits = [not set(cells).isdisjoint(start) for start in latin_hypercubes(n, p)]
    assert Grid((n,) * p).hit_probability(cells, 10**4) * len(hits) == sum(hits)


def test_rook_numbers_are_exact_beyond_64_bits():
    block = [math.comb(10, j) * math.perm(300, j) for j in range(11)]
    assert block[-1] > 2**64
    with_stray = tuple(a + b for a, b in zip([*block, 0], [0, *block], strict=True))
    assert rook_numbers((*np.ndindex(10, 300), (10, 300)), 2**17) == with_stray


def test_a_large_block_is_exact():
    missed = 1 - Grid((100, 100)).hit_probability(tuple(np.ndindex(50, 50)), 1)
    assert missed * math.comb(100, 50) == 1


def test_long_thin_networks_are_cheap():
    staircase = tuple(cell for i in range(80) for cell in ((i, i), (i, i + 1)))
    assert rook_numbers(staircase, 200) == tuple(math.comb(161 - j, j) for j in range(81))

"""The published methods, against the values that their papers give."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import medsample as ms
from benchmarks.designs.targets import TARGETS
from medsample import doe
from medsample._design.classic.candidates import CandidateList
from medsample._design.classic.mesa import fit_local_quadratic
from medsample._design.classic.simplex import run_searches, simplex_search
from medsample._med.criterion import log_distance_gradient, separations, soft_minimum

SQUARE = {"bounds": [(0, 1)] * 2, "vectorized": True, "progressbar": False}


def flat(x):
    return np.zeros(len(x))


def grid(levels, low=0.0, high=1.0):
    axis = np.linspace(low, high, levels)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def as_set(points):
    return set(map(tuple, points.round(9) + 0.0))


def design_of(name, n, method, **options):
    target = TARGETS[name]
    keywords = {"vectorized": True, "progressbar": False, **target.keywords}
    return ms.med(target.function, n, method=method, options=ms.MEDOptions(**options), **keywords)


def test_greedy_from_sobol_candidates_matches_the_paper():
    sobol = qmc.Sobol(2, scramble=False).random_base2(7)[1:101]
    assert doe.discrepancy(sobol[:25], method="unanchored") == pytest.approx(0.016814, abs=1e-6)
    assert pdist(sobol[:25]).min() == pytest.approx(0.08839, abs=1e-5)
    options = ms.MEDOptions(candidates=sobol, k=8)
    design = ms.med(flat, 25, method="greedy", options=options, **SQUARE)
    assert design.points[0].tolist() == [0.5, 0.5]
    assert doe.discrepancy(design.points, method="unanchored") == pytest.approx(0.015664, abs=1e-6)
    assert pdist(design.points).min() == pytest.approx(0.14823, abs=1e-5)
    assert design.n_evals == 100


@pytest.mark.parametrize("levels", [5, 21, 41, 101, 201])
def test_greedy_uniform_design_is_the_factorial(levels):
    options = ms.MEDOptions(candidates=grid(levels))
    design = ms.med(flat, 25, method="greedy", options=options, **SQUARE)
    assert as_set(design.points) == as_set(grid(5))
    assert doe.discrepancy(design.points, method="unanchored") == pytest.approx(0.040397, abs=1e-6)


@pytest.mark.parametrize(("start", "is_factorial"), [((0.0, 0.0), True), ((0.3, 0.6), False)])
def test_the_factorial_depends_on_the_start(start, is_factorial):
    def nearly_flat(x):
        return 1e-9 * np.isclose(x, start).all(axis=1)

    options = ms.MEDOptions(candidates=grid(21))
    design = ms.med(nearly_flat, 25, method="greedy", options=options, **SQUARE)
    assert design.points[0] == pytest.approx(start)
    assert (as_set(design.points) == as_set(grid(5))) == is_factorial


def test_the_shrunken_box_gives_the_shrunken_factorial():
    options = ms.MEDOptions(candidates=grid(49), shrink=True)
    design = ms.med(flat, 25, method="greedy", options=options, **SQUARE)
    assert as_set(design.points) == as_set(grid(5, 1 / 12, 11 / 12))
    assert doe.discrepancy(design.points, method="unanchored") == pytest.approx(0.023931, abs=1e-6)


@pytest.mark.parametrize("shrink", [False, True])
def test_greedy_search_of_the_square_nears_the_factorial(shrink):
    design = ms.med(flat, 25, method="greedy", options=ms.MEDOptions(shrink=shrink), **SQUARE)
    margin = shrink / 12
    assert design.points[0].tolist() == [0.5, 0.5]
    assert design.points.min() == pytest.approx(margin, abs=1e-9)
    assert design.points.max() == pytest.approx(1 - margin, abs=1e-9)
    assert pdist(design.points).min() > 0.75 * (1 - 2 * margin) / 4


@pytest.mark.parametrize("method", ["greedy", "mesa", "exchange"])
def test_one_dimension_reproduces_the_beta_density(method):
    beta = stats.beta(4, 2)
    design = ms.med(
        lambda x: 3 * np.log(x[0]) + np.log1p(-x[0]), 100, bounds=[(0, 1)], method=method
    )
    assert stats.kstest(design.points[:, 0], beta.cdf).statistic < 0.08


def test_the_product_distance_keeps_projections_apart():
    def least_gap(s):
        options = ms.MEDOptions(candidates=grid(41), s=s)
        points = ms.med(flat, 20, method="greedy", options=options, **SQUARE).points
        return np.diff(np.sort(points, axis=0), axis=0).min()

    assert least_gap(2) == 0
    assert least_gap(0) > 0


def test_mesa_spends_no_more_than_the_thesis_and_starts_at_the_mode():
    plain, local = (
        design_of("banana", 100, "mesa"),
        design_of("banana", 100, "mesa", local_after=0.5),
    )
    assert local.n_evals < plain.n_evals <= 977
    assert local.n_evals <= 597
    np.testing.assert_array_equal(plain.points[:50], local.points[:50])
    assert plain.log_density[0] == pytest.approx(-np.log(20 * np.pi), abs=0.02)
    for design in (plain, local):
        assert TARGETS["banana"].energy_ratio(design.points) < 8  # wide, as any plain MED is here
    assert design_of("normal10", 250, "mesa").n_evals <= 10_950


def test_mesa_finds_separate_modes():
    def two_modes(x):
        return np.logaddexp(-((x - 3) ** 2).sum(axis=1), -((x + 3) ** 2).sum(axis=1))

    design = ms.med(two_modes, 40, bounds=[(-8, 8)] * 2, vectorized=True, method="mesa")
    assert 15 <= (design.points[:, 0] > 0).sum() <= 25


def test_exchange_is_much_closer_than_random_draws_on_a_correlated_normal():
    assert TARGETS["normal10"].energy_ratio(design_of("normal10", 100, "exchange").points) < 0.8


@pytest.mark.parametrize(("s", "k"), [(0.0, np.inf), (1.0, 3.0), (2.0, 8.0)])
def test_incremental_scores_equal_a_rescan(s, k):
    rng = np.random.default_rng(0)
    candidates = CandidateList(3, 3, s, k)
    for _ in range(10):
        x = rng.normal(size=(7, 3))
        candidates.add(x, x, rng.normal(size=7))
        candidates.promote(candidates.best()[0])
    x, values = candidates.coordinates.copy(), candidates.values.copy()
    table = separations(x, values, candidates.design, candidates.design_values, s)
    np.testing.assert_allclose(candidates.scores, soft_minimum(table, k, axis=1))


@pytest.mark.parametrize("n_updates", [0, 3, 200])
def test_simplex_search_respects_its_cap_and_converges(n_updates):
    seen = []

    def objective(x):
        seen.extend(x)
        return -((x - [1, 2]) ** 2).sum(axis=1)

    run_searches([simplex_search(np.zeros(2), -5.0, 0.5 * np.eye(2), n_updates)], objective)
    assert len(seen) <= 2 + n_updates
    assert (np.linalg.norm(seen[-1] - [1, 2]) < 1e-6) == (n_updates == 200)


def test_the_local_quadratic_has_separate_square_terms():
    x = np.random.default_rng(0).normal(size=(20, 2))
    values = 5 + x @ [1, -2] + x**2 @ [-3, -0.5]
    np.testing.assert_allclose(fit_local_quadratic(x, values), [5, 1, -2, -3, -0.5])


@pytest.mark.parametrize("s", [0.0, 0.5, 2.0])
def test_distance_gradient_matches_differences(s):
    offset, steps = np.array([0.3, -1.2, 0.7]), 1e-6 * np.eye(3)
    ends = [
        separations(offset + h, np.zeros(3), np.zeros((1, 3)), np.zeros(1), s)
        for h in (steps, -steps)
    ]
    np.testing.assert_allclose(log_distance_gradient(offset, s), (ends[0] - ends[1])[:, 0] / 2e-6)

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from medsample import doe
from medsample._core.errors import MedsampleWarning
from medsample.doe import _swap_search as swaps
from medsample.doe._maxpro import log_energy

LATIN = [
    doe.maximin_lhd,
    doe.uniform_lhd,
    doe.uncorrelated_lhd,
    lambda *size, **options: doe.maxpro(*size, latin=True, **options),
]


def is_latin(x):
    return (np.sort(np.floor(x * len(x)), axis=0) == np.arange(len(x))[:, None]).all()


def pair_products(x, factor):
    first, second = np.triu_indices(len(x), 1)
    return factor(x[first], x[second]).prod(axis=1)


FORMULAS = {
    swaps.MAXIMIN: lambda x: (pdist(x) ** -16).sum(),
    swaps.MAXPRO: lambda x: pair_products(x, lambda a, b: np.exp(-3) / (a - b) ** 2).sum(),
    swaps.DISCREPANCY: lambda x: len(x) ** 2 / 2 * (qmc.discrepancy(x) - (13 / 12) ** x.shape[1]),
    swaps.COINCIDENCE: lambda x: pair_products(x, lambda a, b: 1 + 3 * (a == b)).sum(),
    swaps.CORRELATION: lambda x: (np.triu((x - 0.5).T @ (x - 0.5), 1) ** 2).sum(),
}


@pytest.mark.parametrize("criterion", FORMULAS)
def test_kernels_match_numpy(criterion):
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=(9, 4)) * 1.0 if criterion == swaps.COINCIDENCE else rng.random((9, 4))
    columns, formula = x.T.copy(), FORMULAS[criterion]
    table = swaps.make_table(criterion, columns)
    assert swaps.total(criterion, columns, table, 0) == pytest.approx(formula(x))
    for k, (one, two) in itertools.product(range(4), [(0, 8), (5, 2), (3, 4)]):
        swapped = x.copy()
        swapped[[one, two], k] = x[[two, one], k]
        step = swaps.change(criterion, columns, table, k, one, two)
        assert formula(x) + step == pytest.approx(formula(swapped))


@pytest.mark.parametrize("make", LATIN)
@given(n=st.integers(1, 25), d=st.integers(1, 5), seed=st.integers(0, 99))
def test_one_point_a_stratum(make, n, d, seed):
    x = make(n, d, effort=0.1, random_seed=seed)
    assert x.shape == (n, d) and is_latin(x)


@pytest.mark.parametrize("make", [*LATIN, doe.maxpro, doe.minimax, doe.kriging_design])
@pytest.mark.parametrize(("n", "d"), [(1, 1), (1, 3), (2, 1), (7, 1), (2, 3)])
def test_degenerate_sizes(make, n, d):
    x = make(n, d, random_seed=0)
    assert x.shape == (n, d) and ((x >= 0) & (x <= 1)).all() and len(np.unique(x, axis=0)) == n
    assert make not in LATIN or is_latin(x)


@pytest.mark.parametrize(
    ("make", "measure"),
    list(
        zip(
            LATIN,
            [lambda x: doe.phi_p(x, 16), doe.discrepancy, doe.max_correlation, doe.maxpro_measure],
            strict=True,
        )
    ),
)
def test_search_finds_the_enumerated_optimum(make, measure):
    levels = (np.arange(6) + 0.5) / 6
    best = min(measure(np.column_stack([levels, p])) for p in itertools.permutations(levels))
    assert measure(make(6, 2, random_seed=0)) == pytest.approx(best)


@pytest.mark.parametrize(
    ("n", "d", "latin", "refined"), [(50, 5, 31.98, 27.43), (100, 10, 32.45, 29.29)]
)
def test_maxpro_beats_the_r_package(n, d, latin, refined):
    assert doe.maxpro_measure(doe.maxpro(n, d, latin=True, random_seed=1)) < latin
    assert doe.maxpro_measure(doe.maxpro(n, d, random_seed=1)) < refined


def test_maxpro_energy_and_gradient():
    columns = np.random.default_rng(0).random((3, 6))
    value, gradient = log_energy(columns)
    assert value == pytest.approx(np.log(FORMULAS[swaps.MAXPRO](columns.T)))
    numeric = optimize.approx_fprime(
        columns.ravel(), lambda v: log_energy(v.reshape(3, 6))[0], 1e-9
    )
    np.testing.assert_allclose(gradient.ravel(), numeric, rtol=1e-4, atol=1e-4)


def test_maxpro_stays_finite_with_many_inputs():
    assert doe.maxpro_measure(doe.maxpro(5, 200, effort=0.05, random_seed=0)) < 7


def test_discrepancy_beats_scipy():
    peer = qmc.LatinHypercube(3, optimization="random-cd", rng=0).random(30)
    assert doe.discrepancy(doe.uniform_lhd(30, 3, random_seed=0)) < qmc.discrepancy(peer)


def test_seeds_and_forms_of_bounds():
    unit = doe.maximin_lhd(8, 2, random_seed=3)
    assert not np.array_equal(unit, doe.maximin_lhd(8, 2, random_seed=4))
    for bounds in [
        [(1, 3), (0, 10)],
        {"a": (1, 3), "b": (0, 10)},
        optimize.Bounds([1, 0], [3, 10]),
    ]:
        scaled = doe.maximin_lhd(8, 2, bounds=bounds, random_seed=3)
        np.testing.assert_allclose(scaled, [1, 0] + unit * [2, 10])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: doe.maximin_lhd(0, 2), "`n`"),
        (lambda: doe.maximin_lhd(5, 1.5), "`d`"),
        (lambda: doe.maximin_lhd(10**6, 2), "limit of 5,000"),
        (lambda: doe.maximin_lhd(5, 201), "limit of 200"),
        (lambda: doe.maxpro(2001, 2), "limit of 2,000"),
        (lambda: doe.minimax(501, 2), "limit of 500"),
        (lambda: doe.kriging_design(301, 2), "limit of 300"),
        (lambda: doe.maximin_lhd(5, 2, effort=0), "`effort`"),
        (lambda: doe.maximin_lhd(5, 3, bounds=[(0, 1)] * 2), "2 .* pairs for 3"),
        (lambda: doe.maximin_lhd(5, 1, bounds=[(1, 0)]), "reversed"),
        (lambda: doe.maximin_lhd(5, 1, bounds=[(0, None)]), "finite"),
        (lambda: doe.maximin_lhd(5, 1, bounds=[(1, 1)]), "fixed input"),
        (lambda: doe.extend_lhd([[0.5, 1.5]], 1), "row 0, column 1"),
        (lambda: doe.extend_lhd([[0.5, 0.5]], 1, bins=[[0, 1]]), "`levels` is 1"),
        (
            lambda: doe.extend_lhd([[0.5, 0.5]], 2, levels=2, bins=[[0, 1]]),
            "`bins` must have shape",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("on_edges", [True, False])
def test_growing_a_design(on_edges):
    # The midpoints of 10 strata lie on the edges of 20.
    old = qmc.LatinHypercube(3, scramble=not on_edges, rng=0).random(10)
    grown = doe.extend_lhd(old, 10, random_seed=0)
    assert grown.shape == (20, 3) and np.array_equal(grown[:10], old) and is_latin(grown)
    assert is_latin(doe.extend_lhd(grown, 40, random_seed=0))


@given(n=st.integers(1, 12), d=st.integers(1, 4), times=st.integers(1, 3))
def test_growing_by_a_multiple_stays_latin(n, d, times):
    old = qmc.scale(qmc.LatinHypercube(d, rng=n).random(n), [-3] * d, [0.7] * d)
    grown = doe.extend_lhd(old, times * n, bounds=[(-3, 0.7)] * d, effort=0.1, random_seed=0)
    assert np.array_equal(grown[:n], old) and is_latin((grown + 3) / 3.7)


def test_shared_strata_are_reported():
    with pytest.warns(MedsampleWarning, match="share one of the 4 strata"):
        grown = doe.extend_lhd([[0.1], [0.2]], 2)
    assert sorted(grown[2:, 0]) == [0.625, 0.875]


def test_small_binned_example_of_loeppky():
    old = np.array([[1, 3, 3], [3, 7, 5], [5, 1, 7], [7, 5, 1]]) / 8
    bins = [[0, 0, 1], [1, 0, 0], [1, 1, 1]]
    grown = doe.extend_lhd(old, 3, levels=2, bins=bins, random_seed=0)
    np.testing.assert_allclose(16 * grown[4:], [[4, 7, 15], [11, 3, 4], [15, 12, 11]])
    assert doe.min_distance(grown) == pytest.approx(np.sqrt(62) / 16)


def test_bin_sequence_of_loeppky_fills_the_factorial():
    bits = np.array(list(itertools.product([0, 1], repeat=6)))
    cells = 2 * bits[:, ::2] + bits[:, 1::2]
    contrasts = bits @ np.array([[1, 1, 0, 1, 0, 0], [1, 1, 1, 0, 1, 0], [1, 0, 1, 1, 0, 1]]).T % 2
    labels = np.array(["".join(map(str, row)) for row in contrasts])
    first = cells[np.isin(labels, ["000", "100"])]
    batches = [cells[labels == label] for label in ["001", "101", "010", "110", "011", "111"]]
    assert (
        " ".join("".join(map(str, row)) for row in batches[0]) == "001 022 112 131 213 230 300 323"
    )
    assert all(len(np.unique(first[:, pair], axis=0)) == 16 for pair in [[0, 1], [0, 2], [1, 2]])

    x = (np.argsort(np.argsort(first, axis=0), axis=0) + 0.5) / 16
    for bins in batches:
        assert all(np.bincount(column).tolist() == [2] * 4 for column in bins.T)
        x = doe.extend_lhd(x, 8, levels=4, bins=bins, random_seed=0)
        assert np.array_equal(np.floor(4 * x[-8:]), bins)
        strata = np.ceil(x * len(x) - 1e-9)
        assert all((np.sum(strata == row, axis=0) == 1).all() for row in strata[-8:])
    assert len(np.unique(np.floor(4 * x), axis=0)) == 64


def test_chosen_bins_are_balanced_and_new():
    x = doe.extend_lhd(doe.oa_lhd(16, 3, random_seed=0), 16, levels=4, random_seed=0)
    cells = np.floor(4 * x).astype(int)
    assert len(np.unique(cells, axis=0)) == 32
    assert all(np.bincount(column).tolist() == [8] * 4 for column in cells.T)

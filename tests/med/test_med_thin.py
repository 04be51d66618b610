"""Thinning, and the reading of draws that it rests on."""

import pickle
from itertools import combinations

import emcee
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import medsample as ms
from benchmarks.designs.targets import TARGETS
from medsample._interop.arviz import build_container, import_arviz
from medsample._med.distances import mean_distances
from medsample._med.energy import choose_closest

RNG = np.random.default_rng(0)
DRAWS = RNG.normal(size=(1500, 2))


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(1)
    beta = rng.normal(size=(2, 300, 3))
    return build_container(
        {
            "posterior": {"beta": beta, "count": rng.poisson(3, (2, 300))},
            "sample_stats": {"lp": -(beta**2).sum(axis=2) / 2},
            "log_likelihood": {"y": beta[..., :2] * 2},
            "observed_data": {"y": np.array([1.0, 2.0])},
        },
        coords={"site": ["a", "b", "c"]},
        dims={"beta": ["site"]},
    )


def test_ten_dimensions_reach_the_mark():
    target = TARGETS["normal10"]
    draws = target.draw(np.random.default_rng(1), 15_000)
    design = ms.thin(draws, 100)
    assert target.energy_ratio(design.points) < 0.35
    np.testing.assert_array_equal(design.points, draws[design.indices])
    assert (design.n_evals, design.log_density, design.criterion) == (0, None, None)


def test_selection_finds_the_enumerated_optimum():
    x, weights = DRAWS[:12], np.arange(1, 13) / 78
    table = cdist(x, x)
    np.testing.assert_allclose(mean_distances(x, x, weights), table @ weights, atol=1e-7)

    def energy(rows):
        return 2 * (table[list(rows)] @ weights).mean() - table[np.ix_(rows, rows)].mean()

    best = min(map(energy, combinations(range(12), 4)))
    assert energy(choose_closest(x, x, weights, 4)) == pytest.approx(best, rel=0.005)


def test_weights_move_the_design():
    design = ms.thin(
        2 * DRAWS, 40, weights=np.exp((4 * DRAWS**2 / 8 - (2 * DRAWS - 1) ** 2 / 2).sum(1))
    )
    assert design.points.mean(axis=0) == pytest.approx(1, abs=0.12)
    assert design.points.std(axis=0) == pytest.approx(1, abs=0.12)


def test_repeated_rows_count_as_weights():
    counts = np.where(DRAWS[:, 0] > 0, 3, 1)
    design = ms.thin(np.repeat(DRAWS, counts, axis=0), 40)
    assert len(np.unique(design.points, axis=0)) == 40
    np.testing.assert_array_equal(design.points, ms.thin(DRAWS, 40, weights=counts).points)
    assert 28 <= (design.points[:, 0] > 0).sum() <= 32


def test_constant_dependent_and_rescaled_columns_change_nothing():
    padded = np.column_stack([DRAWS * [1e-12, 1e9], np.full(1500, 0.1), DRAWS.sum(axis=1)])
    assert set(ms.thin(padded, 15).indices) == set(ms.thin(DRAWS, 15).indices)


def test_very_many_columns():
    design = ms.thin(DRAWS[:400] @ RNG.normal(size=(2, 300)), 15)
    assert set(design.indices) == set(ms.thin(DRAWS[:400], 15).indices)


@given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 30), st.booleans())
def test_chosen_rows_are_distinct_whatever_the_draws(seed, p, size, exchange):
    draws = np.random.default_rng(seed).integers(3, size=(size, p))
    n = len(np.unique(draws, axis=0))
    method = "exchange" if exchange else "energy"
    for count in {1, (n + 1) // 2, n}:
        design = ms.thin(draws, count, log_density=-draws.sum(axis=1), method=method)
        assert len(np.unique(design.points, axis=0)) == count
    with pytest.raises(ValueError, match=f"only {n} distinct"):
        ms.thin(draws, n + 1)


def test_log_densities_are_carried_and_exchange_raises_the_criterion():
    values = np.where(DRAWS[:, 0] < -1, -np.inf, -(DRAWS**2).sum(axis=1) / 2)
    energy = ms.thin(DRAWS, 30, log_density=values)
    exchange = ms.thin(DRAWS, 30, log_density=values, method="exchange")
    np.testing.assert_array_equal(energy.log_density, values[energy.indices])
    assert energy.points[:, 0].min() >= -1
    assert exchange.criterion > energy.criterion


def test_one_point_in_one_dimension_is_the_median():
    assert ms.thin([5.0, 1.0, 2.0, 9.0, 3.0], 1).points.tolist() == [[3.0]]


def test_extension_keeps_the_chosen_draws():
    first = ms.thin(DRAWS, 10)
    second = first.extend(25)
    np.testing.assert_array_equal(second.indices[:10], first.indices)
    assert len(set(second.indices)) == 25
    assert len(pickle.dumps(ms.thin(np.tile(DRAWS, (40, 1)), 5))) < 100_000


def test_to_arviz_keeps_names_dims_coords_types_and_groups(result, tmp_path):
    design = ms.thin(result, 12, var_names=["beta"])
    chain, draw = np.unravel_index(design.indices, (2, 300))
    thinned = pickle.loads(pickle.dumps(design)).to_arviz()
    assert design.names == ("beta[0]", "beta[1]", "beta[2]")
    assert thinned["posterior"]["beta"].dims == ("chain", "draw", "site")
    assert thinned["posterior"]["site"].values.tolist() == ["a", "b", "c"]
    assert thinned["posterior"]["count"].dtype.kind == "i"
    for group, name in [("posterior", "count"), ("sample_stats", "lp"), ("log_likelihood", "y")]:
        np.testing.assert_array_equal(
            thinned[group][name][0], result[group][name].values[chain, draw]
        )
    np.testing.assert_array_equal(design.log_density, thinned["sample_stats"]["lp"][0])
    assert thinned["observed_data"]["y"].values.tolist() == [1, 2]
    thinned.to_netcdf(tmp_path / "thinned.nc")


def test_every_container_gives_the_same_choice(result):
    beta = result["posterior"]["beta"]
    expected = ms.thin(beta.values, 8).indices
    flat = beta.values.reshape(-1, 3)
    sources = [flat, flat.tolist(), pd.DataFrame(flat), {"beta": beta.values}, beta]
    sources += [beta.transpose("draw", "site", "chain").to_dataset()]
    sources += [import_arviz().extract(result, var_names=["beta"], keep_dataset=True)]
    for source in sources:
        np.testing.assert_array_equal(ms.thin(source, 8).indices, expected)


def test_an_emcee_sampler():
    sampler = emcee.EnsembleSampler(8, 2, lambda x: -x @ x / 2)
    with pytest.raises(ValueError, match="no draws"):
        ms.thin(sampler, 5)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(20 + DRAWS[:8], 300)
    design = ms.thin(sampler, 30)
    assert np.abs(design.points).max() < 4 < np.abs(ms.thin(sampler, 30, discard=0).points).max()
    walkers = sampler.get_chain().swapaxes(0, 1)
    np.testing.assert_array_equal(design.points, walkers.reshape(-1, 2)[design.indices])
    np.testing.assert_allclose(design.log_density, -(design.points**2).sum(axis=1) / 2)


def test_plot_in_one_and_in_many_dimensions(result):
    assert len([axes for axes in ms.thin(result, 5).plot().axes if axes.get_visible()]) == 6
    assert ms.thin(DRAWS[:, 0], 5).plot().axes[0].get_ylabel() == "density"
    plt.close("all")


def test_weights_on_too_few_draws_warn():
    with pytest.warns(ms.MedsampleWarning, match="too few draws"):
        assert not ms.thin(DRAWS, 50, weights=np.exp(20 * DRAWS[:, 0])).reliable


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n": 0}, "`n`"),
        ({"n": 5001}, "limit of 5,000"),
        ({"draws": [[0, 1], [2, np.nan]], "n": 1}, r"NaN.*x\[1\] at draw 1"),
        ({"draws": []}, "no draws"),
        ({"draws": "chain.csv"}, "`draws` must be"),
        ({"draws": np.zeros((2, 2, 2, 2))}, "shape"),
        ({"weights": np.ones(3)}, "`weights`.*shape"),
        ({"weights": -np.ones(1500)}, "log weights"),
        ({"log_density": np.full(1500, np.nan)}, "`log_density` has NaN"),
        ({"log_density": np.full(1500, -np.inf)}, "only 0 distinct"),
        ({"method": "exchange"}, "needs `log_density`"),
        ({"var_names": ["y"]}, "`var_names`"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ms.thin(**({"draws": DRAWS, "n": 5} | keywords))

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import emcee
import numpy as np
import pandas as pd
import pytest
from evidence_tools import assert_close, bridge, normal_draws, standard_normal
from scipy import special, stats

import medsample as ms
from benchmarks.evidence.chains import autoregressive_normals
from benchmarks.problems import PROBLEMS
from benchmarks.problems.densities import ar1
from medsample._interop.arviz import build_container

pytestmark = pytest.mark.filterwarnings(
    "error::medsample.MedsampleWarning", "error::RuntimeWarning"
)
METHODS = ["mixture", "normal", "warp3", "prior"]


@pytest.mark.parametrize("name", ["twenty_modes", "unequal_modes"])
def test_the_mixture_follows_modes_better_than_one_normal(name):
    problem = PROBLEMS[name]
    draws = problem.draw(np.random.default_rng(0), 10_000)
    mixture, normal = (
        bridge(draws, problem.function, prior=problem.prior, method=method)
        for method in ("mixture", "normal")
    )
    assert_close(mixture, problem.log_z, 0.02)
    assert_close(normal, problem.log_z, 0.1)
    assert mixture.se < normal.se / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["prior", "bounds"])
def test_every_method_on_a_skewed_posterior(method, form):
    described = {"prior": stats.uniform(0, 1)} if form == "prior" else {"bounds": [(0, 1)]}
    draws = np.random.default_rng(0).beta(2, 9, (4, 1000))
    result = bridge(draws, lambda x: np.log(x) + 8 * np.log1p(-x), method=method, **described)
    assert isinstance(result, ms.Evidence)
    assert_close(result, special.betaln(2, 9), 0.04)


def test_warp_iii_removes_skew():
    draws = np.log(np.random.default_rng(0).exponential(size=(4, 1000, 2)))
    normal, warped = (
        bridge(draws, lambda x: (x - np.exp(x)).sum(axis=1), method=method)
        for method in ("normal", "warp3")
    )
    assert_close(warped, 0, 0.02)
    assert warped.se < 0.7 * normal.se


def test_bounds_of_every_kind_with_fixed_and_periodic_parameters():
    rng = np.random.default_rng(0)
    parts = [stats.gamma(2, 5), stats.norm(1e6, 1e-3), stats.beta(0.5, 0.5), stats.expon()]
    free = np.column_stack([part.rvs(3000, random_state=rng) for part in parts])
    free = np.c_[free * [1, 1, 1, -1], rng.vonmises(np.pi, 20, 3000)]
    bounds = [(5, None), (None, None), (0, 1), (None, 0), (-np.pi, np.pi), (7, 7)]

    def log_density(x):
        assert (x[:, 5] == 7).all()
        terms = [p.logpdf(v) for p, v in zip(parts, (x[:, :4] * [1, 1, 1, -1]).T, strict=True)]
        return sum(terms) + stats.vonmises.logpdf(x[:, 4], 20, np.pi)

    settings = {"bounds": bounds, "periodic": [4], "method": "normal"}
    result = bridge(free, log_density, **settings)
    assert_close(result, 0, 0.02)
    assert result.se < 0.008  # a cut through the mode would give more
    assert bridge(np.c_[free, np.full(3000, 7)], log_density, **settings) == result


def test_support_smaller_than_the_bounds():
    draws = np.sort(np.random.default_rng(0).random((4000, 2)))
    result = bridge(draws, lambda x: np.where(x[:, 0] < x[:, 1], 0, -np.inf), bounds=[(0, 1)] * 2)
    assert_close(result, np.log(0.5), 0.03)


def test_forty_tightly_correlated_parameters():
    root = np.linalg.cholesky(ar1(40, 0.9999))
    whiten = np.linalg.inv(root)
    draws = normal_draws((4, 500, 40)) @ root.T
    result = bridge(draws, lambda x: standard_normal(x @ whiten.T), x0=np.zeros(40))
    assert_close(result, np.linalg.slogdet(root)[1], 0.06)


def test_named_draws_are_matched_by_name_in_any_container():
    draws = normal_draws((1, 1000, 2)) * [1, 3]
    named = {"extra": draws.sum(axis=2), "b": draws[..., 1], "a": draws[..., 0]}
    table = pd.DataFrame({name: values[0] for name, values in named.items()})

    def run(source, **keywords):
        return bridge(source, lambda x: standard_normal(x / [1, 3]), **keywords)

    expected = run(draws)
    assert_close(expected, np.log(3), 0.02)
    for source in (named, table, build_container({"posterior": named})):
        assert run(source, names=["a", "b"]) == run(source, var_names=["a", "b"]) == expected


def test_emcee_loses_its_warm_up_and_its_arrays_keep_their_errors():
    sampler = emcee.EnsembleSampler(16, 2, standard_normal, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(30 + 0.1 * normal_draws((16, 2)), 1200)
    kept = bridge(sampler)
    assert_close(kept, 0, 0.03)
    assert bridge(sampler, discard=240) == kept
    assert bridge(sampler.get_chain(discard=240)) == kept
    assert bridge(sampler.get_chain(discard=240, flat=True)) == kept


def test_the_error_grows_with_autocorrelation_and_with_resampled_copies():
    rng = np.random.default_rng(0)
    independent = bridge(normal_draws((4, 1000, 2)), method="normal")
    slow = autoregressive_normals(rng, (4, 1000, 2), 0.9)
    for draws in (slow, rng.choice(normal_draws((300, 2)), 4000)):
        result = bridge(draws, method="normal")
        assert_close(result, 0, 0.03)
        assert result.se > 2 * independent.se


def test_errors_cover_the_truth_though_the_halves_err_together():
    settings = {"method": "normal", "proposal_draws": 1500}
    results = [bridge(normal_draws((2, 150, 2), i), random_seed=i, **settings) for i in range(30)]
    assert 0.6 < np.sqrt(np.mean([(r.log_z / r.se) ** 2 for r in results])) < 1.35
    assert all(result.reliable for result in results)


def test_a_shuffled_chain_is_not_taken_at_its_apparent_worth():
    rng, settings = np.random.default_rng(0), {"method": "normal", "x0": np.zeros(6)}
    chains = autoregressive_normals(rng, (6, 1500, 6), 0.8)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*in the order of sampling")
        results = [bridge(rng.permutation(c), random_seed=rng, **settings) for c in chains]
    assert np.mean([r.log_z / r.se for r in results]) > -2


def test_repetitions_are_listed_and_pooled():
    once, often = (bridge(normal_draws(), repetitions=count) for count in (1, 6))
    assert once.repetitions == (once.log_z,)
    assert len(set(often.repetitions)) == 6
    assert np.mean(often.repetitions) == pytest.approx(often.log_z, abs=3 * once.se)
    assert often.se < once.se


def test_a_seed_gives_one_result_with_any_way_of_calling(tmp_path):
    calls = []

    def scaled(x, scale, *, shift):
        calls.append(1)
        return standard_normal(x * scale) + shift

    draws = normal_draws((2, 150, 2))
    untouched = draws.copy()
    settings = {"args": (1.0,), "kwargs": {"shift": 0.0}, "vectorized": False}
    expected = bridge(draws)
    assert bridge(draws, random_seed=1) != expected
    with ThreadPoolExecutor(2) as pool:
        assert bridge(draws, scaled, pool=pool, **settings) == expected
    assert bridge(draws, scaled, checkpoint=tmp_path / "journal", **settings) == expected
    calls.clear()
    assert bridge(draws, scaled, checkpoint=tmp_path / "journal", **settings) == expected
    assert len(calls) < 10  # the journal may check that the function is the same
    assert np.array_equal(draws, untouched)


@pytest.mark.parametrize("keyword", ["proposal_draws", "max_evals"])
def test_a_longer_run_uses_every_point_of_a_shorter_one(keyword):
    def points(size):
        seen = set()

        def recorded(x):
            seen.update(map(tuple, x))
            return standard_normal(x)

        bridge(normal_draws(), recorded, **{keyword: size})
        return seen

    assert points(500) < points(1100)


@pytest.mark.parametrize("method", ["mixture", "warp3"])
def test_draws_are_thinned_to_fit_the_budget(method):
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return standard_normal(x)

    assert_close(bridge(normal_draws(), counted, max_evals=601, method=method), 0, 0.04)
    assert 550 < sum(sizes) <= 601


@pytest.mark.parametrize("calls_in_time", [0, 6])
def test_a_run_out_of_time_returns_what_it_has(monkeypatch, calls_in_time):
    clock, calls = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e4 * (len(calls) > calls_in_time))

    def counted(x):
        calls.append(1)
        return standard_normal(x)

    with pytest.warns(ms.MedsampleWarning, match="max_seconds"):
        result = bridge(normal_draws(), counted, max_seconds=1000)
    assert not result.reliable
    assert abs(result.log_z) < 0.05 if calls_in_time else np.isnan(result.log_z)

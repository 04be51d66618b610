"""The default method on targets with exact draws."""

import numpy as np
import pytest
from scipy import stats

import medsample as ms
from benchmarks.designs.targets import MARKS, TARGETS


def run(name, n, **keywords):
    target = TARGETS[name]
    keywords |= {"vectorized": True, "progressbar": False, **target.keywords}
    design = ms.med(target.function, n, **keywords)
    return design, target.energy_ratio(design.points)


@pytest.mark.parametrize("name", ["banana", "twenty_modes", "normal5", "normal10"])
def test_energy_ratio_within_the_budget_of_mined(name):
    n, budget, mark = MARKS[name]
    design, ratio = run(name, n, max_evals=budget)
    assert design.n_evals <= budget
    assert design.reliable
    assert ratio < mark


@pytest.mark.parametrize(
    "name",
    [
        "skewed4",
        "at_bounds3",
        "student2",
        "wild_scales3",
        "ring",
        "regression5",
        "far_modes3",
        "disc",
        "ordered4",
    ],
)
def test_other_kinds_of_target_beat_random_draws(name):
    design, ratio = run(name, 60, max_evals=1100)
    assert design.reliable
    assert ratio < 0.4
    assert np.isfinite(design.log_density).all()


def test_compressed_heavy_tails_do_not_turn_into_mass():
    design, ratio = run("student8", 60, max_evals=1000, random_seed=1)
    assert design.reliable
    assert ratio < 0.7


@pytest.mark.parametrize("name", ["banana", "twenty_modes"])
def test_an_extension_pays_for_its_new_points_only(name):
    first, _ = run(name, 50, max_evals=600)
    second = first.extend(100)
    assert second.n_evals == first.n_evals + 50
    assert TARGETS[name].energy_ratio(second.points) < 0.3


def test_no_point_is_placed_between_modes():
    design, _ = run("twenty_modes", 30, max_evals=600)
    assert design.log_density.min() > design.log_density.max() - 10


def test_a_budget_too_small_for_the_target_warns():
    with pytest.warns(ms.MedsampleWarning, match="Raise `max_evals`"):
        design, _ = run("regression10", 50, max_evals=160)
    assert not design.reliable
    assert "mispredicted" in design.reason


def test_a_budget_barely_above_n_warns_on_a_hard_target():
    with pytest.warns(ms.MedsampleWarning, match="may not stand for the target|may miss modes"):
        run("twenty_modes", 100, max_evals=150)


def test_a_budget_barely_above_n_serves_an_easy_target():
    design, ratio = run("normal5", 100, max_evals=160)
    assert design.n_evals <= 160
    assert ratio < 0.35


def test_an_ample_budget_hands_over_to_the_sampler():
    design, ratio = run("twenty_modes", 60, max_evals=60_000)
    assert 3000 < design.n_evals == len(design.evaluated_points) <= 60_000
    assert ratio < 0.1


def test_a_prior_is_part_of_the_target():
    prior = {"rate": stats.gamma(3, scale=0.5), "mu": stats.norm(0, 1)}

    def log_likelihood(x):
        return 9 * np.log(x[0]) - 3 * x[0] - (x[1] - 2) ** 2 / 2

    design = ms.med(log_likelihood, 50, prior=prior)
    assert design.names == ("rate", "mu")
    assert design.points.mean(axis=0) == pytest.approx([2.4, 1.0], abs=0.03)
    assert design.points.std(axis=0) == pytest.approx([12**0.5 / 5, 0.5**0.5], rel=0.08)
    x = design.points[0]
    log_prior = prior["rate"].logpdf(x[0]) + prior["mu"].logpdf(x[1])
    assert design.log_density[0] == pytest.approx(log_likelihood(x) + log_prior)


@pytest.mark.parametrize("periodic", [None, [0]])
def test_a_mode_across_the_ends_of_a_period(periodic):
    design = ms.med(lambda t: 20 * np.cos(t[0]), 40, bounds=[(0, 2 * np.pi)], periodic=periodic)
    assert np.cos(design.points).mean() == pytest.approx(0.9747, abs=0.006)
    assert 18 <= (design.points > np.pi).sum() <= 22


@pytest.mark.parametrize(("offset", "sd"), [(1e6, [1, 1]), (-1e6, [1, 1]), (0, [1e-8, 1e8])])
def test_offsets_and_scales_do_not_matter(offset, sd):
    bounds = [(-10 * s, 10 * s) for s in sd]
    design = ms.med(lambda x: offset - ((x / sd) ** 2).sum() / 2, 40, bounds=bounds)
    assert (design.points / sd).mean(axis=0) == pytest.approx(0, abs=0.05)
    assert (design.points / sd).std(axis=0) == pytest.approx(1, abs=0.08)


def test_almost_perfect_correlation_from_a_rough_point():
    root = np.linalg.cholesky([[1, 1 - 1e-7], [1 - 1e-7, 1]])
    whiten = np.linalg.inv(root).T
    design = ms.med(lambda x: -(((x - 50) @ whiten) ** 2).sum() / 2, 40, x0=[49.0, 49.0])
    assert np.cov(((design.points - 50) @ whiten).T) == pytest.approx(np.eye(2), abs=0.15)


def test_a_thin_support_marked_by_a_sentinel():
    design = ms.med(lambda x: 0.0 if x @ x < 0.01 else -1e300, 30, bounds=[(-3, 3)] * 2)
    assert (np.square(design.points).sum(axis=1) < 0.01).all()
    assert design.points.std(axis=0) == pytest.approx(0.05, abs=0.008)
    assert design.reliable


def test_a_noisy_function_still_gives_the_right_spread():
    rng = np.random.default_rng(0)
    design = ms.med(
        lambda x: -x @ x / 2 + rng.normal(0, 0.3), 50, bounds=[(-10, 10)] * 2, max_evals=600
    )
    assert design.points.std(axis=0) == pytest.approx(1, abs=0.12)
